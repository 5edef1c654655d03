"""Old module paths and old formats: all that keeps earlier releases' imports and pickles working.

Pickles of format 1 hold a callback's attributes, with the inner classes of that time. Those classes
load as `_Stored` bags of attributes, from which `upgrade_pickle` makes format 2.
"""

import dataclasses
import math
import sys
import types
from typing import Any

import numpy as np

# The names that each old module gives. Those that `register` is not given load as stand-ins.
_OLD_MODULES = {
    "optimizers": "PreconditionedSGD",
    "optimizers.preconditioned": "PreconditionedSGD",
    "curvature.chunks": "Chunk Chunks",
    "callbacks": "AutoFractal DivergenceError Event FractalMultiplier InstabilityMonitor",
    "callbacks.events": "DivergenceError Event",
    "callbacks.multiplier": "FractalMultiplier",
    "callbacks.planners": "Plan",
    "callbacks.tuner": "Decision",
    "callbacks.auto": "AutoFractal",
    "callbacks.auto.callback": "AutoFractal",
    "callbacks.auto.horizon": "Horizon",
    "callbacks.auto.paced": "PacedDecision",
    "callbacks.auto.planners": "Plan",
    "callbacks.auto.tally": "Tally",
    "callbacks.auto.tuner": "Decision",
    "callbacks.monitor": "DivergenceError Event InstabilityMonitor",
    "callbacks.monitor.baseline": "Baseline",
    "callbacks.monitor.callback": "InstabilityMonitor",
    "callbacks.monitor.curvature_watch": "CurvatureWatch",
    "callbacks.monitor.detector": "Detector Thresholds _Streaks",
    "callbacks.monitor.events": "DivergenceError Event",
    "callbacks.monitor.history": "History",
    "callbacks.monitor.journal": "Journal",
    "callbacks.monitor.recovery": "Cuts",
    "callbacks.monitor.spikes": "SpikeFinder",
    "callbacks.monitor.stalls": "StallFinder",
    "callbacks.monitor.windows": "Windows",
}
# What format 1 held of a running `fit`, which a new one makes afresh.
_DROPPED = """_model _relay _supervisor _watched _cycles _batches _accumulation _first_epoch _driver
    _compiled _source _left _before _fault _fitting _has_state _horizon _looked"""


class _Stored(types.SimpleNamespace):
    """Takes the place of a class that is gone."""

    parts: tuple[Any, ...]  # what it was called with

    def __new__(cls, *parts: Any) -> "_Stored":
        stored = super().__new__(cls)
        if parts:
            stored.parts = parts
        return stored

    def __init__(self, *parts: Any) -> None:
        super().__init__()


class _PacedDecision(_Stored):
    @property
    def message(self) -> str:
        result = f"loss {self.loss:.7g}" if math.isfinite(self.loss) else "the loss blew up"
        rate = 1 / self.plan.max_curvature
        return f"{self.outcome}: {self.plan.repeats} steps, rate {rate:.3g}; {result}"


def register(*classes: type) -> None:
    """Makes the old paths importable. `classes` are those that still exist."""
    known = {"PacedDecision": _PacedDecision} | {each.__name__: each for each in classes}
    for path, names in _OLD_MODULES.items():
        module = types.ModuleType(f"tf_fractal.{path}")
        vars(module).update({name: known.get(name, _Stored) for name in names.split()})
        vars(module)["__all__"] = names.split()
        sys.modules[module.__name__] = module
        parent, _, name = module.__name__.rpartition(".")
        setattr(sys.modules[parent], name, module)


def upgrade_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """Turns a callback's pickled attributes into what its `__setstate__` takes."""
    rest = {name: value for name, value in old.items() if name not in _DROPPED.split()}
    state = None
    if "_journal" in rest:
        watch, state = rest.pop("_curvature"), _monitor_state(rest.pop("_journal"))
        rest["curvature_data"] = watch and (_given_data(watch._given) or "training")
    elif "_tally" in rest:
        given = _given_data(rest.pop("_given")) or ()
        rest |= zip(("x", "y", "sample_weight"), (*given, None, None, None), strict=False)
        decisions = [
            {**vars(each), "plan": vars(each.plan), "text": each.message}
            for each in rest.pop("decisions")
        ]
        (passes,) = rest.pop("_tally").parts
        state = {"state": rest.pop("_saved"), "decisions": decisions, "passes": passes}
    else:
        rest |= dataclasses.asdict(rest.pop("options"))
    return {"format": 2, "attributes": rest, "state": state}


def _given_data(chunks: Any) -> tuple[Any, ...] | None:
    if chunks is None:
        return None
    if chunks._dataset is not None:
        return (chunks._dataset,)
    (arrays,) = chunks._parts
    return tuple(arrays.parts)


def _monitor_state(journal: Any) -> dict[str, Any]:
    detector = {part: getattr(journal.detector, f"_{part}") for part in ("baseline", "spikes")}
    detector["streaks"] = journal.detector._streaks
    return {
        "history": {name: np.array(column) for name, column in journal.history._columns.items()},
        "offset": journal.history.offset,
        "events": [vars(event) for event in journal.events],
        "detector": {name: part and vars(part) for name, part in detector.items()},
        "windows": vars(journal.windows),
        "stalls": vars(journal.stalls),
        "cuts": vars(journal.cuts),
    }
