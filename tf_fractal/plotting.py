"""Plots of a schedule and of a monitored run. They need Matplotlib, from the `plot` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.monitor import InstabilityMonitor
from tf_fractal.schedules import TableSchedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_MARKERS = 300  # More would hide the line.
_EVENT_COLORS = {
    "spike": "tab:orange",
    "divergence": "tab:red",
    "non_finite": "black",
    "stall": "tab:purple",
    "recovery": "tab:green",
}


def plot_schedule(
    schedule: LearningRateSchedule, ax: Axes | None = None, *, num_updates: int | None = None
) -> Axes:
    """Draws a schedule's learning rate at each update.

    Args:
        schedule: A schedule of this package, or any other Keras schedule.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.
        num_updates: How many updates to draw. The default is the whole run if `total_steps` or a
            base schedule tells its length, and otherwise the warm-up and two cycles. A schedule
            from outside this package has no default.

    Returns:
        The axes. Their scale is logarithmic if every rate is positive.

    Raises:
        ImportError: If `ax` is None and Matplotlib is not installed.

    Examples:
        >>> import tf_fractal
        >>> schedule = tf_fractal.FractalSchedule(0.1, cycle_length=8)
        >>> ax = tf_fractal.plot_schedule(schedule)
        >>> len(ax.lines[0].get_ydata())
        16
    """
    rates = _rates_to_draw(schedule, num_updates)
    ax = _given_or_new_axes(ax)
    marker = "o" if len(rates) <= _MAX_MARKERS else ""
    ax.plot(np.arange(len(rates)), rates, marker=marker, markersize=3, linewidth=0.8)
    ax.set(xlabel="update", ylabel="learning rate", yscale=_axis_scale(rates))
    return ax


def plot_history(monitor: InstabilityMonitor, ax: Axes | None = None) -> Axes:
    """Draws the loss at each update of a monitored run, with a vertical line at each event.

    Args:
        monitor: An `InstabilityMonitor` that has been a callback of `fit`.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The axes. Their scale is logarithmic if every finite loss is positive.

    Raises:
        ValueError: If the monitor has recorded no update.
        ImportError: If `ax` is None and Matplotlib is not installed.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        >>> model.compile("sgd", "mse")
        >>> monitor = tf_fractal.InstabilityMonitor()
        >>> x = np.ones((8, 1))
        >>> _ = model.fit(x, 2 * x, batch_size=2, callbacks=[monitor], verbose=0)
        >>> ax = tf_fractal.plot_history(monitor)
        >>> len(ax.lines[0].get_ydata())
        4
    """
    if not isinstance(monitor, InstabilityMonitor):
        raise TypeError(f"`monitor` must be an InstabilityMonitor. Received: monitor={monitor!r}")
    history = monitor.history
    if len(history["step"]) == 0:
        raise ValueError("`monitor` must have watched a `fit`. Received one with no history.")
    ax = _given_or_new_axes(ax)
    ax.plot(history["step"], history["loss"], linewidth=0.8, label="batch loss")
    for kind, color in _EVENT_COLORS.items():
        steps = [event.step for event in monitor.events if event.kind == kind]
        if steps:
            full_height = ax.get_xaxis_transform()
            ax.vlines(steps, 0, 1, color, "dotted", label=kind, transform=full_height)
    ax.set(xlabel="update", ylabel="loss", yscale=_axis_scale(history["loss"]))
    if monitor.events:
        ax.legend()
    return ax


def _rates_to_draw(schedule: LearningRateSchedule, num_updates: int | None) -> Floats:
    """Checks the arguments of `plot_schedule`, and returns the rate of each update."""
    if not isinstance(schedule, LearningRateSchedule):
        raise TypeError(
            f"`schedule` must be a LearningRateSchedule. Received: schedule={schedule!r}"
        )
    if num_updates is None:
        if isinstance(schedule, TableSchedule):
            return schedule.outline()
        raise TypeError(
            "`num_updates` must be given for a schedule with no cycle. "
            f"Received: a {type(schedule).__name__} and num_updates=None"
        )
    num_updates = checks.integer("num_updates", num_updates)
    if isinstance(schedule, TableSchedule):
        return schedule.rates(num_updates)
    return np.array([float(schedule(update)) for update in range(num_updates)])


def _axis_scale(values: Floats) -> str:
    """Returns "log" if a logarithmic axis can show every finite value, and otherwise "linear"."""
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0:
        return "log"
    return "linear"


def _given_or_new_axes(ax: Axes | None) -> Axes:
    """Returns `ax` after checking it, or the axes of a new figure if it is None."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"`ax` must be one Matplotlib Axes, or None. Received: ax={ax!r:.80}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plotting needs Matplotlib: `pip install matplotlib`.") from None
    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes
