"""AutoFractal, and the tuners behind it."""

from tf_fractal.auto.callback import AutoFractal

__all__ = ["AutoFractal"]
