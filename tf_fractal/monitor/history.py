"""All that the monitor remembers of one model, from one `fit` to the next."""

import array
import bisect
import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.monitor.baseline import Windows
from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.stalls import StallFinder


@dataclasses.dataclass
class Cuts:
    """How far recoveries have lowered the rate."""

    count: int = 0
    factor: float = 1.0
    # The base rate after the last cut, and the counter at which it held.
    rate: float = math.inf
    counter: int = 0


class History:
    def __init__(self, state: dict[str, Any] | None = None) -> None:
        """`state` comes from `get_state`. The first release's has only its first three parts."""
        self.is_resumed = state is not None  # Its cuts may not have reached this optimizer.
        state = copy.deepcopy(state or {})
        columns = state.get("history") or dict.fromkeys(("step", "learning_rate", "loss"), ())
        self._columns = {
            name: array.array("q" if name == "step" else "d", np.asarray(values).tolist())
            for name, values in columns.items()
        }
        self.events = [Event(**event) for event in state.get("events", ())]
        self.offset: int = state.get("offset", 0)  # updates that the optimizer has not counted
        self.counts_itself: bool = state.get("counts_itself", False)
        self.cuts = Cuts(**state.get("cuts") or {})
        self.detector, self.windows = Detector(), Windows(**state.get("windows", {}))
        state.get("stalls", {}).pop("suspected_at", None)  # Only older states have it.
        self.stalls = StallFinder(**state.get("stalls", {}))
        if self.is_resumed:
            self.detector.set_state(state["detector"])
        self.optimizer_checked = False

    def get_state(self) -> dict[str, Any]:
        return {
            "history": self.arrays(),
            "events": [dataclasses.asdict(event) for event in self.events],
            "detector": self.detector.get_state(),
            "offset": self.offset,
            "counts_itself": self.counts_itself,
            "windows": dataclasses.asdict(self.windows),
            "stalls": dataclasses.asdict(self.stalls),
            "cuts": dataclasses.asdict(self.cuts) if self.cuts.count else None,
        }

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.array(values) for name, values in self._columns.items()}

    def append(self, step: int, rate: float, loss: float, named: Mapping[str, float]) -> None:
        """Each `named` value gets a column, which holds NaN wherever a step did not log it."""
        columns, row = self._columns, {**named, "step": step, "learning_rate": rate, "loss": loss}
        for name in named.keys() - columns.keys():
            columns[name] = array.array("d", [math.nan] * len(columns["step"]))
        for name, values in columns.items():
            values.append(row.get(name, math.nan))

    def begin_fit(self, updates: int, new_optimizer: bool) -> int:
        """Takes the optimizer's count of updates, and returns the number of the coming one."""
        steps = self._columns["step"]
        following = int(steps[-1]) + 1 if steps else 0
        if new_optimizer and updates == 0:  # The model was compiled again, and trains on.
            self.offset, self.cuts = following, Cuts()
            self._forget_losses()
        elif self.counts_itself:
            self.offset = following - updates
        step = self.offset + updates
        if step < following:  # The run resumes from an older checkpoint.
            kept = bisect.bisect_left(steps, step)
            for values in self._columns.values():
                del values[kept:]
            self.events = [event for event in self.events if event.step < step]
            self._forget_losses()
        self.detector.begin_fit()
        return step

    def start_over(self) -> None:
        """Says that earlier weights are back, on the same data."""
        self.detector.start_over()
        self.windows, self.stalls = Windows(), StallFinder()

    def _forget_losses(self) -> None:
        self.detector, self.windows, self.stalls = Detector(), Windows(), StallFinder()
