"""Plots of a schedule and of a monitored run. They need the `plot` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.monitor import InstabilityMonitor
from tf_fractal.schedules import TableSchedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKED_POINTS = 300
_EVENT_STYLES = {
    "spike": "tab:orange",
    "divergence": "tab:red",
    "non_finite": "black",
    "stall": "tab:purple",
    "recovery": "tab:green",
}


def plot_schedule(
    schedule: LearningRateSchedule, ax: Axes | None = None, *, num_updates: int | None = None
) -> Axes:
    """Draws each update's rate: by default two cycles, or the whole run if its length is known.

    `total_steps` or a base schedule tells that length. Any other Keras schedule can be drawn
    too, given `num_updates`.
    """
    rates = _rates(schedule, num_updates)
    ax = _axes(ax)
    marker = "o" if len(rates) <= _MARKED_POINTS else ""
    ax.plot(np.arange(len(rates)), rates, marker=marker, markersize=3, linewidth=0.8)
    ax.set(xlabel="update", ylabel="learning rate", yscale=_scale(rates))
    return ax


def plot_history(monitor: InstabilityMonitor, ax: Axes | None = None) -> Axes:
    """Draws each update's loss, with a line at each of the monitor's events."""
    if not isinstance(monitor, InstabilityMonitor):
        raise TypeError(f"`monitor` must be an InstabilityMonitor. Received: monitor={monitor!r}")
    history = monitor.history
    if not len(history["step"]):
        raise ValueError("`monitor` must have watched a `fit`. Received one with no history.")
    ax = _axes(ax)
    ax.plot(history["step"], history["loss"], linewidth=0.8, label="batch loss")
    for kind, color in _EVENT_STYLES.items():
        steps = [event.step for event in monitor.events if event.kind == kind]
        if steps:
            transform = ax.get_xaxis_transform()
            ax.vlines(steps, 0, 1, color, "dotted", label=kind, transform=transform)
    ax.set(xlabel="update", ylabel="loss", yscale=_scale(history["loss"]))
    if monitor.events:
        ax.legend()
    return ax


def _rates(schedule: LearningRateSchedule, num_updates: int | None) -> checks.Floats:
    if not isinstance(schedule, LearningRateSchedule):
        raise TypeError(
            f"`schedule` must be a LearningRateSchedule. Received: schedule={schedule!r}"
        )
    if isinstance(schedule, TableSchedule):
        if num_updates is None:
            return schedule.outline()
        return schedule.rates(checks.integer("num_updates", num_updates))
    if num_updates is None:
        raise TypeError(
            "`num_updates` must be given for a schedule with no cycle. "
            f"Received: a {type(schedule).__name__} and num_updates=None"
        )
    updates = range(checks.integer("num_updates", num_updates))
    return np.array([float(schedule(update)) for update in updates])


def _scale(values: checks.Floats) -> str:
    finite = values[np.isfinite(values)]
    return "log" if finite.size and finite.min() > 0 else "linear"


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"`ax` must be one Matplotlib Axes, or None. Received: ax={ax!r:.80}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plotting needs Matplotlib: `pip install matplotlib`.") from None
    return pyplot.subplots(layout="constrained")[1]
