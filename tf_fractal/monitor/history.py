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

_STANDARD_COLUMNS = ("step", "learning_rate", "loss")


class History:
    """Holds the record of each update, the events, and the state of the detectors.

    Args:
        state: A result of `get_state` to resume from. The oldest states have only "history",
            "events" and "detector".

    Attributes:
        events: The faults and recoveries so far.
        detector: Finds spikes and divergence.
        windows: Groups the updates, for the checks that need a steadier loss.
        stalls: Finds stalls.
        cuts: How far recoveries have lowered the rate.
        offset: The updates that the optimizer has not counted. Its count plus this numbers a step.
        counts_itself: Whether the last `fit` counted its own updates, for lack of one optimizer.
        run: The subfolder of `log_dir` that the monitor last wrote to.
        texts: How many texts it has logged under each tag.
        is_resumed: Whether this came from a state, and no `fit` has begun since. If so, the
            optimizer may lack the cuts.
        is_stopped: Whether the monitor has ended the latest `fit`.
        has_checked_optimizer: Whether it has checked that a cycle runs on plain SGD.
        handover: The last `fit`'s checkpoint, for the next. No state holds it.
    """

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.is_resumed = state is not None
        self.is_stopped = False
        self.has_checked_optimizer = False
        self.handover: Handover | None = None

        state = copy.deepcopy(state or {})
        columns = state.get("history") or dict.fromkeys(_STANDARD_COLUMNS, ())
        self._columns = {name: _column(name, values) for name, values in columns.items()}
        self.events = [Event(**fields) for fields in state.get("events", ())]
        self.cuts = Cuts(**(state.get("cuts") or {}))
        self.offset: int = state.get("offset", 0)
        self.counts_itself: bool = state.get("counts_itself", False)
        self.run: str | None = state.get("run")
        self.texts = collections.Counter[str](state.get("texts", {}))

        self.detector = Detector()
        if self.is_resumed:
            self.detector.set_state(state["detector"])
        self.windows = Windows(**state.get("windows", {}))
        stalls = state.get("stalls", {})
        stalls.pop("suspected_at", None)  # Only older states have it.
        self.stalls = StallFinder(**stalls)

    def get_state(self) -> dict[str, Any]:
        """Returns the state as arrays and plain values."""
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

    @property
    def is_healthy(self) -> bool:
        """Whether no fault lasts or is suspected, and the monitor has not stopped the run."""
        return self.detector.is_healthy and not (self.is_stopped or self.stalls.lasts)

    @property
    def next_step(self) -> int:
        """The number that follows that of the last recorded update."""
        steps = self._columns["step"]
        return int(steps[-1]) + 1 if steps else 0

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Returns a copy of each column."""
        return {name: np.array(values) for name, values in self._columns.items()}

    def append(self, step: int, rate: float, loss: float, extras: Mapping[str, float]) -> None:
        """Records an update. Each of `extras` gets a column, with NaN where updates lack it."""
        for name in extras.keys() - self._columns.keys():
            self._columns[name] = _column(name, [math.nan] * len(self._columns["step"]))
        record = {**extras, "step": step, "learning_rate": rate, "loss": loss}
        for name, values in self._columns.items():
            values.append(record.get(name, math.nan))

    def begin_fit(self, counted: int, uncounted: int, is_recompiled: bool) -> int:
        """Lines the record up with a new `fit`, and returns the number of its first update.

        Args:
            counted: The updates that the optimizer has counted.
            uncounted: The updates that `initial_step` or `initial_epoch` says came before those.
            is_recompiled: Whether the model has a new optimizer since the last `fit`.
        """
        self.is_stopped = False
        if is_recompiled and counted == 0:  # The same weights train on, so the numbers go on.
            self.offset = max(self.next_step, uncounted)
            self.cuts = Cuts()
            self._forget_losses()
        elif not self._columns["step"]:
            self.offset = uncounted
        elif self.counts_itself:
            self.offset = self.next_step - counted

        first_step = self.offset + counted
        if first_step < self.next_step:  # The run resumes from an older checkpoint.
            self._drop_updates_from(first_step)
        self.detector.begin_fit()
        return first_step

    def start_over(self) -> None:
        """Resets the detectors, since earlier weights have been restored."""
        self.detector.start_over()
        self.windows = Windows()
        self.stalls = StallFinder()

    def accept_harder_data(self, loss: float) -> None:
        """Tells the detectors that the data now gives this loss even on healthy weights."""
        self.detector.accept_harder_data(loss)
        self.stalls = StallFinder(reported=self.stalls.reported)

    def _drop_updates_from(self, step: int) -> None:
        """Deletes what was recorded of this update and of later ones."""
        kept = bisect.bisect_left(self._columns["step"], step)
        for values in self._columns.values():
            del values[kept:]
        self.events = [event for event in self.events if event.step < step]
        self._forget_losses()

    def _forget_losses(self) -> None:
        """Resets the detectors as for a new run. Unlike `start_over`, it forgets the first loss."""
        self.detector = Detector()
        self.start_over()


def _column(name: str, values: Any) -> "array.array[Any]":
    """Returns a column that can grow, at 8 bytes an update."""
    type_code = "q" if name == "step" else "d"
    return array.array(type_code, np.asarray(values).tolist())
