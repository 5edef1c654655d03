"""Opens pickles that earlier releases wrote.

A pickle names each class by its module, and some of those modules and classes are gone.
`register_old_modules` gives `pickle` something to find under each such name. `upgrade` then turns
a callback's stored attributes into the present format.

Format 1 held all of a callback's attributes, with the inner classes of that time. Format 2 holds
only its arguments and its state, as plain values.
"""

import dataclasses
import math
import sys
import types
from typing import Any

import numpy as np

# Every module that an old pickle may name, with its classes. `pickle` needs the parents too.
_OLD_MODULES = {
    "auto.horizon": ["Horizon"],
    "callbacks": [],
    "callbacks.auto": ["AutoFractal"],
    "callbacks.auto.callback": ["AutoFractal"],
    "callbacks.auto.horizon": ["Horizon"],
    "callbacks.auto.paced": ["PacedDecision"],
    "callbacks.auto.planners": ["Plan"],
    "callbacks.auto.tally": ["Tally"],
    "callbacks.auto.tuner": ["Decision"],
    "callbacks.events": ["DivergenceError", "Event"],
    "callbacks.monitor": ["InstabilityMonitor"],
    "callbacks.monitor.baseline": ["Baseline"],
    "callbacks.monitor.callback": ["InstabilityMonitor"],
    "callbacks.monitor.curvature_watch": ["CurvatureWatch"],
    "callbacks.monitor.detector": ["Detector", "Thresholds", "_Streaks"],
    "callbacks.monitor.events": ["DivergenceError", "Event"],
    "callbacks.monitor.history": ["History"],
    "callbacks.monitor.journal": ["Journal"],
    "callbacks.monitor.recovery": ["Cuts"],
    "callbacks.monitor.spikes": ["SpikeFinder"],
    "callbacks.monitor.stalls": ["StallFinder"],
    "callbacks.monitor.windows": ["Windows"],
    "callbacks.multiplier": ["FractalMultiplier"],
    "callbacks.planners": ["Plan"],
    "callbacks.tuner": ["Decision"],
    "curvature.chunks": ["Chunk", "Chunks"],
    "optimizers": [],
    "optimizers.preconditioned": ["PreconditionedSGD"],
}
# What format 1 held of a running `fit`. A new `fit` makes these afresh.
_TRANSIENT_ATTRIBUTES = {
    "_accumulation",
    "_batches",
    "_before",
    "_compiled",
    "_cycles",
    "_driver",
    "_fault",
    "_first_epoch",
    "_fitting",
    "_has_state",
    "_horizon",
    "_left",
    "_looked",
    "_model",
    "_relay",
    "_source",
    "_supervisor",
    "_watched",
}


class _Placeholder(types.SimpleNamespace):
    """Takes the place of a class that is gone, and holds an instance's attributes.

    Attributes:
        arguments: What the instance was made with, if it was a tuple or had a `__reduce__`.
    """

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> "_Placeholder":
        placeholder = super().__new__(cls)
        if arguments:
            placeholder.arguments = arguments
        return placeholder

    def __init__(self, *arguments: Any) -> None:
        super().__init__()


class _PacedDecision(_Placeholder):
    """Takes the place of a decision under `PreconditionedSGD`, which had its own message."""

    @property
    def message(self) -> str:
        result = f"loss {self.loss:.7g}" if math.isfinite(self.loss) else "the loss blew up"
        rate = 1 / self.plan.max_curvature
        return f"{self.outcome}: {self.plan.repeats} steps, rate {rate:.3g}; {result}"


def register_old_modules(*classes: type) -> None:
    """Lets `pickle` find the modules of earlier releases.

    Args:
        *classes: The classes that still exist. Every other one loads as a placeholder.
    """
    existing = {cls.__name__: cls for cls in classes}
    existing["PacedDecision"] = _PacedDecision
    for path, names in _OLD_MODULES.items():
        module = types.ModuleType(f"tf_fractal.{path}")
        vars(module).update({name: existing.get(name, _Placeholder) for name in names})
        sys.modules[module.__name__] = module


def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a pickled callback's state in the present format."""
    if "_model" in stored:
        stored = _upgrade_format_1(stored)
    # A used subclass of `AutoFractal` once took an inner object along with its own attributes.
    attributes = {
        name: value
        for name, value in stored["attributes"].items()
        if not isinstance(value, _Placeholder)
    }
    return {**stored, "attributes": attributes}


def _upgrade_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    attributes = {
        name: value for name, value in stored.items() if name not in _TRANSIENT_ATTRIBUTES
    }
    if "_journal" in attributes:
        state = _take_monitor_state(attributes)
    elif "_tally" in attributes:
        state = _take_autofractal_state(attributes)
    else:  # It is a `FractalMultiplier`.
        attributes |= dataclasses.asdict(attributes.pop("options"))
        state = None
    return {"format": 2, "attributes": attributes, "state": state}


def _take_monitor_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Leaves only arguments in a monitor's attributes, and returns the rest as its state."""
    curvature = attributes.pop("_curvature")
    attributes["curvature_data"] = None
    if curvature is not None:
        attributes["curvature_data"] = _given_data(curvature._given) or "training"

    journal = attributes.pop("_journal")
    detector = {
        "baseline": journal.detector._baseline,
        "spikes": journal.detector._spikes,
        "streaks": journal.detector._streaks,
    }
    return {
        "history": {name: np.array(column) for name, column in journal.history._columns.items()},
        "offset": journal.history.offset,
        "events": [vars(event) for event in journal.events],
        "detector": {name: None if part is None else vars(part) for name, part in detector.items()},
        "windows": vars(journal.windows),
        "stalls": vars(journal.stalls),
        "cuts": vars(journal.cuts),
    }


def _take_autofractal_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Leaves only arguments in an `AutoFractal`'s attributes, and returns the rest as its state."""
    given = _given_data(attributes.pop("_given"))
    attributes.update(zip(("x", "y", "sample_weight"), given, strict=False))
    decisions = [
        {**vars(decision), "plan": vars(decision.plan), "text": decision.message}
        for decision in attributes.pop("decisions")
    ]
    (passes,) = attributes.pop("_tally").arguments
    return {"state": attributes.pop("_saved"), "decisions": decisions, "passes": passes}


def _given_data(chunks: Any) -> tuple[Any, ...]:
    """Returns the data that a callback was given: nothing, a dataset, or x, y and the weights."""
    if chunks is None:
        return ()
    if chunks._dataset is not None:
        return (chunks._dataset,)
    (arrays,) = chunks._parts
    return arrays.arguments
