"""All that the monitor remembers of one model, from one `fit` to the next."""

import copy
import dataclasses
from typing import Any

from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.recovery import Cuts
from tf_fractal.monitor.stalls import StallFinder
from tf_fractal.monitor.windows import Windows


class Journal:
    def __init__(self) -> None:
        self.history = History()
        self.events: list[Event] = []
        self.cuts = Cuts()
        self.is_resumed = False  # Its cuts may not have reached this process's optimizer.
        self.optimizer_checked = False
        self.forget_losses()

    def forget_losses(self) -> None:
        self.detector, self.windows, self.stalls = Detector(), Windows(), StallFinder()

    def start_over(self) -> None:
        """Says that earlier weights are back, on the same data."""
        self.detector.start_over()
        self.windows, self.stalls = Windows(), StallFinder()

    def begin_fit(self, updates: int, new_optimizer: bool) -> int:
        """Takes the optimizer's count of updates, and returns the number of the coming one."""
        history = self.history
        if new_optimizer and updates == 0:  # The model was compiled again, and trains on.
            history.offset, self.cuts = history.next_step, Cuts()
            self.forget_losses()
        step = history.offset + updates
        if step < history.next_step:  # The run resumes from an older checkpoint.
            history.go_back_to(step)
            self.events = [event for event in self.events if event.step < step]
            self.forget_losses()
        self.detector.begin_fit()
        return step

    def get_state(self) -> dict[str, Any]:
        return {
            "history": self.history.arrays(),
            "events": [dataclasses.asdict(event) for event in self.events],
            "detector": self.detector.get_state(),
            "offset": self.history.offset,
            "windows": dataclasses.asdict(self.windows),
            "stalls": dataclasses.asdict(self.stalls),
            "cuts": self.cuts.get_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Journal":
        """A state from the first release has only the first three parts."""
        journal = cls()
        journal.history = History(state["history"], state.get("offset", 0))
        journal.events = [Event(**event) for event in state["events"]]
        journal.detector.set_state(state["detector"])
        journal.windows = Windows(**copy.deepcopy(state.get("windows", {})))
        journal.stalls = StallFinder(**copy.deepcopy(state.get("stalls", {})))
        journal.cuts, journal.is_resumed = Cuts(**state.get("cuts") or {}), True
        return journal
