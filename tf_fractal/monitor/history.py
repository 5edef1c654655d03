"""All that the monitor remembers of one model, from one `fit` to the next."""

import array
import bisect
import collections
import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.monitor.baseline import Windows
from tf_fractal.monitor.cuts import Cuts
from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.rollback import Handover
from tf_fractal.monitor.stalls import StallFinder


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
        self.is_stopped = False  # The monitor ended the last `fit`.
        self.handover: Handover | None = None  # It lasts only within one process.
        self.run: str | None = state.get("run")  # the subfolder of `log_dir` that it last used
        self.texts = collections.Counter[str](state.get("texts", {}))  # logged so far, by tag

    @property
    def healthy(self) -> bool:
        return self.detector.healthy and not (self.is_stopped or self.stalls.lasts)

    @property
    def next_step(self) -> int:
        steps = self._columns["step"]
        return int(steps[-1]) + 1 if steps else 0

    def get_state(self) -> dict[str, Any]:
        return {
            "history": self.arrays(),
            "events": [dataclasses.asdict(event) for event in self.events],
            "detector": self.detector.get_state(),
            "offset": self.offset,
            "run": self.run,
            "texts": dict(self.texts),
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

    def begin_fit(self, updates: int, new_optimizer: bool, uncounted: int) -> int:
        """Returns the number of the coming update.

        Args:
            updates: The optimizer's count.
            new_optimizer: Whether the model has been compiled again since the last `fit`.
            uncounted: The updates that `initial_step` or `initial_epoch` says came before those.
        """
        steps = self._columns["step"]
        following = self.next_step
        self.is_stopped = False
        if new_optimizer and updates == 0:  # It trains on.
            self.offset = max(following, uncounted)
            self.cuts = Cuts()
            self._forget_losses()
        elif not steps:
            self.offset = uncounted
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

    def accept_harder_data(self, loss: float) -> None:
        """Says that the data gives this loss even on healthy weights."""
        self.detector.accept_harder_data(loss)
        self.stalls = StallFinder(reported=self.stalls.reported)

    def _forget_losses(self) -> None:
        self.detector, self.windows, self.stalls = Detector(), Windows(), StallFinder()
