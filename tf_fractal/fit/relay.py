"""Calls this package's callbacks around each step, whatever order they are listed in."""

import threading
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import keras

from tf_fractal.fit.optimizers import accumulation_steps, inner_optimizer
from tf_fractal.fit.records import Batch, Rate, Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.tap import Logs, Tap
from tf_fractal.fit.untapped import UntappedStep
from tf_fractal.fit.updates import UpdateReader
from tf_fractal.optimizer import PreconditionedSGD

if TYPE_CHECKING:
    from tf_fractal.fit.listener import Listener

# Only the model's tap and its callbacks hold a relay, so it goes when they do.
_relays: "weakref.WeakValueDictionary[int, Relay]" = weakref.WeakValueDictionary()


def attach(model: keras.Model) -> "Relay":
    """Returns the model's relay, ready for a new `fit`."""
    relay = _relays.get(id(model)) or _relays.setdefault(id(model), Relay(model))
    relay.begin_fit()
    return relay


def relay_of(model: keras.Model) -> "Relay":
    return _relays[id(model)]


class Relay:
    """Listeners sign up again for each batch, so an interrupted `fit` leaves none behind."""

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self._outside: UntappedStep | None = None

    def begin_fit(self) -> None:
        model = self._model
        self._cancel_outside()
        self._reader = UpdateReader(accumulation_steps(inner_optimizer(model)))
        self._waiting: list[Listener] = []
        self._listeners: list[Listener] = []
        self._thread = threading.get_ident()
        self._stopped_at: Snapshot | None = None
        self._prepared = self._traced = self._tap_called = self._running = False
        self._last_logs: Logs = {}
        function = getattr(model, "train_function", None)
        self._tapped = keras.backend.backend() == "tensorflow" and function is not None
        if self._tapped and not isinstance(function, Tap):
            model.train_function = Tap(model, self)

    def begin_batch(self, listener: "Listener", index: int) -> None:
        if listener in self._waiting:  # The last batch's end came on another thread, or never.
            self._catch_up()
        if listener.sets_rate and any(other.sets_rate for other in self._waiting):
            self._cancel_outside()
            raise ValueError(
                "Only one FractalMultiplier or AutoFractal may set the rate. Received two."
            )
        self._waiting.insert(0 if listener.sets_rate else len(self._waiting), listener)
        self._index, self._epoch_length = index, (listener.params or {}).get("steps")
        if self._tap_called:
            return
        # A custom loop may bypass a train function that exists, which only its first batch shows.
        self._outside = self._outside or UntappedStep(self._model)
        may_plan = not self._tapped or not listener.needs_batches
        if may_plan and (planned := listener.before_step(None, index)) is not None:
            self._outside.lend_rate(planned)

    @property
    def awaits_end(self) -> bool:
        """False on the worker thread from which Keras may end a batch while the next one runs."""
        return self._outside is not None and threading.get_ident() == self._thread

    def end_batch(self, logs: Logs | None) -> None:
        assert self._outside is not None
        outside, self._outside, self._tapped = self._outside, None, False
        self._listeners, self._waiting = self._waiting, []
        self._publish(outside.end(logs))

    def pause(self) -> None:
        """Tells the listeners, once, that others are about to look at the model."""
        self._catch_up()
        if self._stopped_at is not None:
            self._stopped_at.restore()
            self._stopped_at = None
        if self._running:
            self._running = False
            for listener in self._listeners:
                listener.pause()

    def end_fit(self) -> None:
        self._listeners = [listener for listener in self._listeners if listener.is_listening]

    def announce(self, note: str) -> None:
        for listener in self._listeners:
            listener.hear(note)

    def retrace(self) -> None:
        self._traced = False
        function = getattr(self._model, "train_function", None)
        if isinstance(function, Tap):
            function.retrace()
        elif function is not None:
            self._model.make_train_function(force=True)

    def run(self, tap: Tap, iterator: Iterator[Any]) -> Logs:
        optimizer = inner_optimizer(self._model)
        if not isinstance(optimizer, PreconditionedSGD):
            return self._execute(tap, iterator)
        # A step that an earlier `fit` traced would run without asking for its driver.
        with optimizer.driven(any(each.sets_rate and each.needs_batches for each in self._waiting)):
            return self._execute(tap, iterator)

    def _execute(self, tap: Tap, iterator: Iterator[Any]) -> Logs:
        """Does one execution, a batch at a time."""
        if not self._waiting:
            return tap.untapped(iterator)
        self._cancel_outside()
        self._listeners, self._waiting, self._tap_called = self._waiting, [], True
        model, first = self._model, self._index
        for index in range(first, first + model.steps_per_execution):
            try:
                batch = Batch(next(iterator), model.distribute_strategy)
            except StopIteration:
                self.pause()
                if index == first:
                    raise
                return self._last_logs
            if not self._traced:
                self._spec = getattr(iterator, "element_spec", None)
                self._prepare(tap, batch)
            self._run_batch(tap, batch, index)
            if getattr(model, "stop_training", False):
                break
        if index + 1 >= (self._epoch_length or index + 2):
            self.pause()
        return self._last_logs

    def rehearse(self, batch: Batch, planned: Rate | None) -> tuple[Logs, Step]:
        """Runs a real step that no listener hears of. The caller puts the variables back."""
        tap, first = self._model.train_function, self._listeners[0]
        if not self._traced:
            self._prepare(tap, batch)
        if first.sets_rate and not first.needs_batches:
            planned = first.before_step(None, self._index)
        return tap.step(batch, planned)

    def show(self, logs: Logs) -> None:
        """Replaces the logs that the other callbacks are about to get."""
        self._last_logs = logs

    def _prepare(self, tap: Tap, batch: Batch) -> None:
        listeners = self._listeners
        if not self._prepared:
            for listener in listeners:
                listener.prepare(batch, self._index)
        keep = max(listener.keeps for listener in listeners)
        tap.prepare(batch, self._spec, keep, listeners[0].sets_rate)
        self._prepared = self._traced = True

    def _run_batch(self, tap: Tap, batch: Batch, index: int) -> None:
        planned: Rate | None = None
        for listener in self._listeners:
            planned = listener.before_step(batch, index) or planned
        if not self._traced:  # A listener has just asked for it.
            self._prepare(tap, batch)
        self._running = True
        logs, step = tap.step(batch, planned)
        if any(listener.discards(step) for listener in self._listeners):
            self._last_logs = self._discard(step, logs)
        else:
            self._last_logs = logs
            self._publish(step)

    def _discard(self, step: Step, logs: Logs) -> Logs:
        """Puts everything back as it was before the step, and returns the logs of that moment."""
        assert step.before is not None, "A listener that discards must keep everything."
        self._model.reset_metrics()  # An eager first step may have created some.
        step.before.restore()
        results = {**self._last_logs, **self._model.get_metrics_result()}
        return {name: results.get(name, 0.0) for name in logs}

    def _publish(self, step: Step) -> None:
        self._running = True
        step = step._replace(update=self._reader.read(step))
        for listener in self._listeners:
            listener.after_step(step)

    def _catch_up(self) -> None:
        if self._outside is None or self._stopped_at is not None or not self._outside.has_run():
            self._cancel_outside()
            self._waiting = []
            return
        self.end_batch(None)
        # It is too late to stop the coming batch, so undo it afterwards.
        if getattr(self._model, "stop_training", False):
            self._stopped_at = Snapshot(self._model.variables + self._model.optimizer.variables)

    def _cancel_outside(self) -> None:
        if self._outside is not None:
            self._outside.take_back_rate()
            self._outside = None
