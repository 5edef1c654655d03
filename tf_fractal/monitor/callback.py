"""The callback that watches a run."""

import os
import weakref
from typing import Any

import keras
from numpy.typing import NDArray

from tf_fractal import checks
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.monitor.curvature import given_data
from tf_fractal.monitor.cuts import stored_cuts
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.session import Session

_ACTIONS = ("stop", "raise", "warn", "recover")


class InstabilityMonitor(ListeningCallback):
    """Records each update, says why a run broke or stalled, and can keep it going.

    It works with any optimizer and any rate, and tells a fractal cycle's planned overshoot from a
    spike or real divergence.

    Args:
        log_dir: Where to write TensorBoard events. With None it writes no files.
        on_divergence: "stop", "raise" (a `DivergenceError`), "warn" or "recover". A value that
            is not finite counts as divergence. "recover" skips a bad batch; if the rate is to
            blame, it goes back to healthy weights and lowers it.
        max_recoveries: The rate cuts after which "recover" stops the run.
        restore_weights: On divergence, go back to the last healthy weights and optimizer state.
            It is on by default, except under "warn". "recover" always goes back.
        curvature_data: `(x, y)`, `(x, y, sample_weight)` or a finite dataset, on which to
            measure the largest curvature; or "training", for a sample of `fit`'s own batches.
            With it, the monitor also charts the critical sharpness, for any optimizer.
        curvature_every: Cycles between those measurements.
    """

    _listener: Session | None

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None = None,
        *,
        on_divergence: str = "stop",
        max_recoveries: int = 5,
        restore_weights: bool | None = None,
        curvature_data: Any = None,
        curvature_every: int = 10,
    ) -> None:
        super().__init__()
        if not isinstance(log_dir, str | os.PathLike | None):
            raise TypeError(f"`log_dir` must be a path or None. Received: log_dir={log_dir!r}")
        if log_dir == "":
            raise ValueError("`log_dir` must not be empty. Received: log_dir=''")
        if on_divergence not in _ACTIONS:
            raise ValueError(
                f"`on_divergence` must be one of {_ACTIONS}. "
                f"Received: on_divergence={on_divergence!r}"
            )
        self.log_dir = None if log_dir is None else os.path.expanduser(log_dir)
        self.on_divergence = on_divergence
        self.max_recoveries = checks.integer("max_recoveries", max_recoveries, 0)
        if restore_weights is None:
            restore_weights = on_divergence != "warn"
        self.restore_weights = checks.boolean("restore_weights", restore_weights)
        self.curvature_every = checks.integer("curvature_every", curvature_every)
        self.curvature_data = curvature_data
        if curvature_data is not None:
            given_data(curvature_data)
        self._history = History()
        self._watched: list[weakref.ref[Any]] | None = None

    @property
    def events(self) -> list[Event]:
        """The faults and recoveries so far."""
        return self._history.events

    @events.setter
    def events(self, events: list[Event]) -> None:
        self._history.events = events

    @property
    def history(self) -> dict[str, NDArray[Any]]:
        """Each update's "step", from 0, its "learning_rate" and its own batch's "loss".

        Several named losses each get an array too, and "loss" is the sum of their sizes.
        `PreconditionedSGD` adds its "step_size".
        """
        return self._history.arrays()

    @property
    def healthy(self) -> bool:
        """False while a fault lasts or is suspected: a bad moment for a checkpoint."""
        return self._history.healthy

    def get_state(self) -> dict[str, Any]:
        """Returns arrays and plain values from which `set_state` resumes in a new process."""
        return self._history.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self._history, self._watched = History(state), None

    _state_to_pickle, _set_unpickled_state = get_state, set_state

    def set_model(self, model: keras.Model) -> None:
        """Under "recover", also lets the model's weights files carry the cuts in its rate."""
        super().set_model(model)
        if self.on_divergence == "recover":
            stored_cuts(self.model)

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        now = self.model, getattr(self.model, "optimizer", None) or self.model
        model, optimizer = [each() for each in self._watched] if self._watched else now
        if model is not now[0]:
            self._history = History()
        if (interrupted := self._listener) is not None:
            self._listener = None
            interrupted.close(is_finished=False)
        super().on_train_begin(logs)
        assert self._dispatcher is not None
        self._listener = Session(self, self._dispatcher, self._history, optimizer is not now[1])
        self._watched = [weakref.ref(each) for each in now]

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        super().on_epoch_begin(epoch, logs)
        if self._listener is not None:
            self._listener.begin_epoch(epoch)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        super().on_epoch_end(epoch, logs)
        if self._listener is not None:
            self._listener.end_epoch(epoch, logs or {})

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        session = self._listener
        if session is not None:
            self._end_steps()
            session.judge_end()  # Another callback may have ended the run early.
        super().on_train_end(logs)
        if session is not None:
            session.close(is_finished=True)
