"""AutoFractal, and the tuners behind it."""

from tf_fractal.callbacks.auto.callback import AutoFractal

__all__ = ["AutoFractal"]
