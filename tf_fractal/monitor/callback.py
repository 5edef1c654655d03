"""The Keras callback. It checks its arguments, and makes a `Session` for each `fit`."""

import os
import weakref
from typing import Any

import keras
from numpy.typing import NDArray

from tf_fractal import checks
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.monitor.curvature import given_data
from tf_fractal.monitor.cuts import attach_stored_cuts
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.session import Session

_ACTIONS = ("stop", "raise", "warn", "recover")


class InstabilityMonitor(ListeningCallback):
    """Records each update, says why a run broke or stalled, and can keep it going.

    It works with any optimizer and any learning rate. It tells a spike or real divergence from
    a fractal cycle's planned overshoot, and from data that has become harder. One monitor follows
    one model through any number of `fit` calls, and starts afresh on another model.

    Read what it found from `events`, `history` and `healthy`. Each argument is also an attribute
    of the same name.

    Args:
        log_dir: The folder for TensorBoard's event files. With None it writes no files.
        on_divergence: What to do when the loss diverges or a value is not finite. "stop" ends
            `fit` with a warning, "raise" raises a `DivergenceError`, and "warn" warns and trains
            on. "recover" skips a bad batch, or, if the rate is to blame, goes back to healthy
            weights and lowers the rate.
        max_recoveries: How many times "recover" may lower the rate before it stops the run.
            Skipped batches do not count.
        restore_weights: Whether to go back to the last healthy weights and optimizer state on
            divergence. By default it does, except under "warn". "recover" always goes back.
        curvature_data: The data on which to measure the largest curvature: `(x, y)`,
            `(x, y, sample_weight)`, a finite dataset, or "training" for a sample of `fit`'s own
            batches. With it, the monitor also charts the critical sharpness, for any optimizer.
        curvature_every: The cycles between those measurements. A rate with no cycle counts 16
            updates as one.
        micro_batch_size: The most examples that it runs through the model at once, to chart the
            layers or to find a cause. By default, as many as fill 2 MiB, and at least 16.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a value that is not allowed.

    Examples:
        One example in the third batch holds a NaN. The monitor skips that batch, and the other
        three make an update each.

        >>> import keras, numpy as np, tf_fractal
        >>> x = np.ones((32, 2), "float32")
        >>> x[19, 0] = np.nan
        >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
        >>> model.compile("sgd", "mse")
        >>> monitor = tf_fractal.InstabilityMonitor(on_divergence="recover")
        >>> _ = model.fit(x, np.ones(32), 8, shuffle=False, verbose=0, callbacks=[monitor])
        >>> [(event.kind, event.cause, event.rows) for event in monitor.events]
        [('non_finite', 'inputs', (3,)), ('recovery', 'inputs', (3,))]
        >>> monitor.history["step"].tolist()
        [0, 1, 2]
        >>> monitor.healthy
        True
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
        micro_batch_size: int | None = None,
    ) -> None:
        super().__init__()
        self.log_dir = _checked_log_dir(log_dir)
        if on_divergence not in _ACTIONS:
            raise ValueError(
                f"`on_divergence` must be one of {_ACTIONS}. "
                f"Received: on_divergence={on_divergence!r}"
            )
        self.on_divergence = on_divergence
        self.max_recoveries = checks.integer("max_recoveries", max_recoveries, 0)
        if restore_weights is None:
            restore_weights = on_divergence != "warn"
        self.restore_weights = checks.boolean("restore_weights", restore_weights)
        self.curvature_every = checks.integer("curvature_every", curvature_every)
        if curvature_data is not None:
            given_data(curvature_data)  # It raises if the data is unfit.
        self.curvature_data = curvature_data
        if micro_batch_size is not None:
            micro_batch_size = checks.integer("micro_batch_size", micro_batch_size)
        self.micro_batch_size = micro_batch_size
        self._history = History()
        # Weak references to the model of the last `fit`, and to its optimizer.
        self._last_trained: tuple[weakref.ref[Any], weakref.ref[Any]] | None = None

    @property
    def events(self) -> list[Event]:
        """The faults and recoveries so far, as a list of `Event`s in the order of their reports."""
        return self._history.events

    @events.setter
    def events(self, events: list[Event]) -> None:
        self._history.events = events

    @property
    def history(self) -> dict[str, NDArray[Any]]:
        """The record of the run, as a dict of arrays with an entry for each update.

        "step" counts the updates from 0, "learning_rate" is the rate that each was made with, and
        "loss" is that of its own batch. If the model logs several losses, each gets an array under
        its name, and "loss" is the sum of their sizes. `PreconditionedSGD` adds "step_size".

        Examples:
            >>> import tf_fractal
            >>> list(tf_fractal.InstabilityMonitor().history)
            ['step', 'learning_rate', 'loss']
        """
        return self._history.arrays()

    @property
    def healthy(self) -> bool:
        """Whether the run is in good order, and so whether this is a good time for a checkpoint.

        It is False while a fault or a stall lasts or is suspected, and from a stop until the next
        `fit`.
        """
        return self._history.is_healthy

    def get_state(self) -> dict[str, Any]:
        """Returns what the monitor has recorded and learnt, for `set_state` to resume from.

        Returns:
            A dict of NumPy arrays and plain Python values. It holds neither the monitor's arguments
            nor any weights.

        Examples:
            >>> import tf_fractal
            >>> state = tf_fractal.InstabilityMonitor().get_state()
            >>> state["events"]
            []
        """
        return self._history.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        """Replaces what the monitor has recorded and learnt, to resume a run in a new process.

        Call it before `fit`. Under "recover", that `fit` also makes the state's cuts in the rate,
        if the optimizer lacks them.

        Args:
            state: A result of `get_state`, from this release or an earlier one.

        Examples:
            >>> import tf_fractal
            >>> earlier = tf_fractal.InstabilityMonitor()
            >>> earlier.events.append(tf_fractal.Event("spike", 7, 9.5, "The loss spiked."))
            >>> monitor = tf_fractal.InstabilityMonitor()
            >>> monitor.set_state(earlier.get_state())
            >>> monitor.events[0].step
            7
        """
        self._history = History(state)
        self._last_trained = None

    _state_to_pickle = get_state
    _set_unpickled_state = set_state

    def set_model(self, model: keras.Model) -> None:
        """Attaches the monitor to a model. `fit` calls this.

        Under "recover" it also lets the model's files of weights carry the cuts in its rate. So
        call it before your own `load_weights`, or the monitor must find those cuts again.

        Args:
            model: A compiled model.

        Examples:
            >>> import keras, tf_fractal
            >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
            >>> model.compile("sgd", "mse")
            >>> monitor = tf_fractal.InstabilityMonitor(on_divergence="recover")
            >>> monitor.set_model(model)  # `model.load_weights(path)` would come next.
            >>> monitor.model is model
            True
        """
        super().set_model(model)
        if self.on_divergence == "recover":
            attach_stored_cuts(self.model)

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        """Starts to watch a `fit`. A model other than the last one gets a new history."""
        model = self.model
        # A model with no optimizer stands in for it, since None has no weak reference.
        optimizer = getattr(model, "optimizer", None) or model
        is_recompiled = False
        if self._last_trained is not None:
            last_model, last_optimizer = self._last_trained
            is_recompiled = last_optimizer() is not optimizer
            if last_model() is not model:
                self._history = History()

        interrupted_session = self._listener
        if interrupted_session is not None:
            self._listener = None
            interrupted_session.abandon()
        super().on_train_begin(logs)
        assert self._dispatcher is not None
        self._listener = Session(
            self, self._dispatcher, self._history, is_recompiled, self._fit_callbacks
        )
        self._last_trained = (weakref.ref(model), weakref.ref(optimizer))

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        """Warns if a resumed run has lost its place in the cycle."""
        super().on_epoch_begin(epoch, logs)
        if self._listener is not None:
            self._listener.begin_epoch(epoch)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        """Checks the epoch's validation loss."""
        super().on_epoch_end(epoch, logs)
        if self._listener is not None:
            self._listener.end_epoch(epoch, logs or {})

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        """Checks the final weights, and closes the log."""
        session = self._listener
        if session is not None:
            self._end_steps()
            session.check_final_weights()  # Another callback may have ended the run early.
        super().on_train_end(logs)
        if session is not None:
            session.finish()


def _checked_log_dir(log_dir: str | os.PathLike[str] | None) -> str | None:
    """Returns the path as a string with `~` expanded, or raises if it is no path."""
    if log_dir is None:
        return None
    if not isinstance(log_dir, str | os.PathLike):
        raise TypeError(f"`log_dir` must be a path or None. Received: log_dir={log_dir!r}")
    if log_dir == "":
        raise ValueError("`log_dir` must not be empty. Received: log_dir=''")
    return os.path.expanduser(log_dir)
