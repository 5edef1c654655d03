"""AutoFractal and `suggest_schedule`, and the tuners behind them."""

from tf_fractal.auto.callback import AutoFractal
from tf_fractal.auto.suggest import suggest_schedule

__all__ = ["AutoFractal", "suggest_schedule"]
