"""Calls this package's callbacks around each step, whatever order they are listed in."""

import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import keras

from tf_fractal.fit import optimizers
from tf_fractal.fit.adapters import STEPPERS, Stepper
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.custom_loop import CustomLoopStep
from tf_fractal.fit.recent_batches import RecentBatches
from tf_fractal.fit.records import Keep, Logs, PlannedRate, Step, StepBudget, StepData, Update
from tf_fractal.fit.settled import SettledWeights
from tf_fractal.fit.snapshot import Snapshot, read, sync_state, temporary_rate
from tf_fractal.workers import workers_of

# Loss scaling skips a batch that overflows. So many in a row is not bad luck, if the loss itself
# is not finite; four times as many leave any scale too small to be the cause.
_OVERFLOW_PATIENCE = 8

# Only the model's stepper and its callbacks hold a dispatcher, so it goes when they do.
_dispatchers: "weakref.WeakValueDictionary[int, Dispatcher]" = weakref.WeakValueDictionary()


class Listener:
    """Hears of every step, also within an execution. The one that sets the rate comes first."""

    sets_rate = False
    needs_batches = True  # False if `before_step` is a pure function of the optimizer's counter
    keeps = Keep.NOTHING
    initial_step = 0  # batches that it adds to the optimizer's counter

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate | None:
        """Sees the first batch of a run, or None in a custom loop. It may return the rate."""

    def step_budget(self) -> StepBudget:
        """Limits the coming run. `after_step` hears of its steps once they are all made."""
        return StepBudget(1) if self.sets_rate else StepBudget()

    def discards(self, step: Step) -> bool:
        """True undoes a run's last step, and no listener hears of it. Keep everything for it."""
        return False

    def after_step(self, step: Step) -> None:
        pass

    def after_last_step(self) -> None:
        """An epoch's steps are over; as a rule, no other callback has seen the weights yet."""

    def last_settled(self) -> Checkpoint | None:
        """Returns weights to show in place of the present ones, if those may be overshooting."""

    def on_abandoned(self) -> None:
        """The model trains without this listener, as after Ctrl-C has ended its `fit`."""

    def on_message(self, note: str) -> None:
        """Gets what a listener on the same `fit` has announced."""


def dispatcher_for(model: keras.Model) -> "Dispatcher":
    """Returns the model's dispatcher, ready for a new `fit`."""
    found = _dispatchers.get(id(model)) or _dispatchers.setdefault(id(model), Dispatcher(model))
    found.begin_fit()
    return found


class Dispatcher:
    """Listeners sign up again for each batch, so an interrupted `fit` leaves none behind."""

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.is_executing = False
        self.settled = SettledWeights(model)  # The next `fit` goes on from the true weights.
        self._own_step: CustomLoopStep | None = None
        self._listeners: list[Listener] = []

    def begin_fit(self) -> None:
        model = self.model
        self._leave_off()
        self._cancel_own_step()
        self.updates = UpdateCounter(model)
        self.workers = workers_of(model)
        self.recent = RecentBatches(self.workers)
        self.epoch_length: int | None = None  # in batches
        self._waiting: list[Listener] = []
        self._listeners = []
        self.step_size: float | None = None  # of the last update
        self._thread = threading.get_ident()
        self._prepared_for: Keep | None = None
        self._has_executed = self._running = False
        self.logs: Logs = {}  # what the other callbacks are about to get
        function = getattr(model, "train_function", None)
        if function is not None and not isinstance(function, Stepper):
            self.settled = SettledWeights(model)  # It was compiled again.
            stepper = STEPPERS[keras.backend.backend()]
            model.train_function = stepper(model, self._claims_execution, self._execute)
        self._expects_execution = function is not None

    def begin_batch(self, listener: Listener, index: int, params: Logs | None) -> None:
        if listener in self._waiting:  # The last batch's end came on another thread, or never.
            self._catch_up()
        if listener.sets_rate and any(other.sets_rate for other in self._waiting):
            self._cancel_own_step()
            raise ValueError(
                "Only one FractalMultiplier or AutoFractal may set the rate. Received two."
            )
        self._waiting.insert(0 if listener.sets_rate else len(self._waiting), listener)
        self._index = index
        self.epoch_length = (params or {}).get("steps")
        if self._has_executed:
            return
        # A custom loop may bypass a train function that exists, which only its first batch shows.
        self._own_step = self._own_step or CustomLoopStep(self.model)
        if not (self._expects_execution and listener.needs_batches):
            self._own_step.lend(listener.before_step(None, index))

    def end_batch(self, logs: Logs | None) -> None:
        # Keras may end a batch on a worker thread, while the next one runs.
        if self._own_step is not None and threading.get_ident() == self._thread:
            own, self._own_step, self._expects_execution = self._own_step, None, False
            self._listeners, self._waiting = self._waiting, []
            self._publish(self.updates.numbered(own.end(logs)))

    def after_last_step(self) -> None:
        """Tells the listeners, once, that others are about to look at the model."""
        self._catch_up()
        if self._running:
            self._running = False
            for listener in self._listeners:
                listener.after_last_step()

    def show_settled(self) -> None:
        """Lets others see settled weights, until the next step or `settled.hide()`."""
        for listener in self._listeners:
            checkpoint = listener.last_settled()
            if checkpoint is not None:
                self.settled.show(checkpoint)

    @property
    def left_in_epoch(self) -> float:
        """The batches after the present execution, or 0 if the epoch's length is unknown."""
        size = getattr(self.model, "steps_per_execution", 1)
        return max(0, (self.epoch_length or 0) - self._index - size)

    @property
    def initial_step(self) -> int:
        """The batches that the listeners add to the optimizer's counter."""
        return max((each.initial_step for each in self._listeners + self._waiting), default=0)

    def leave(self, listener: Listener) -> None:
        self._listeners = [other for other in self._listeners if other is not listener]
        if not self._listeners:
            self.recent = RecentBatches(self.workers)  # Lets go of the data.

    def broadcast(self, note: str) -> None:
        for listener in self._listeners:
            listener.on_message(note)

    def retrace(self) -> None:
        """Makes the next step take up a new schedule."""
        self._prepared_for = None
        self.model.train_function.retrace()

    def try_step(self, batch: StepData, planned: PlannedRate | None) -> tuple[Logs, Step]:
        """Runs a real step that no listener hears of. The caller puts the variables back."""
        first = self._listeners[0]
        if first.sets_rate and not first.needs_batches:
            planned = first.before_step(None, self._index)
        logs, (step,) = self._run(batch, planned, StepBudget(1), Keep.NOTHING)
        sync_state(self.model)
        return logs, step

    def _claims_execution(self) -> bool:
        """If nobody has signed up for it, the last listeners' `fit` was cut off."""
        self.settled.before_step()
        if not self._waiting:
            self._leave_off()
        return bool(self._waiting)

    def _leave_off(self) -> None:
        for listener in self._listeners:
            listener.on_abandoned()

    def _execute(self, batches: Iterator[Any], size: int) -> Logs:
        self._cancel_own_step()
        self._listeners, self._waiting, self._has_executed = self._waiting, [], True
        first = index = self._index
        self.is_executing = True
        try:
            while index < first + size:
                try:
                    batch = self.model.train_function.batch(next(batches), batches)
                except StopIteration:
                    self.after_last_step()
                    if index == first:
                        raise
                    break
                index += self._advance(batch, index, first + size - index)
                if getattr(self.model, "stop_training", False):
                    break
            if index >= (self.epoch_length or math.inf):
                self.after_last_step()
        finally:
            self.is_executing = False
        return self.logs

    def _advance(self, batch: StepData, index: int, most: int) -> int:
        """Trains on the batch and perhaps on later ones, and returns on how many."""
        listeners, planned = self._listeners, None
        keep = max(listener.keeps for listener in listeners)
        self._prepare(batch, keep)
        if listeners[0].sets_rate:
            sync_state(self.model)
        for listener in listeners:
            planned = listener.before_step(batch, index) or planned
        count, limit = map(
            min, zip(*(listener.step_budget() for listener in listeners), strict=True)
        )
        self._running = True
        logs, steps = self._run(batch, planned, StepBudget(min(count, most), limit), keep)
        for step in steps[:-1]:
            self._publish(self.updates.numbered(step))
        step = self.updates.numbered(steps[-1])
        if count <= max(len(steps), step.batches) or not step.is_finite or step.loss > limit:
            sync_state(self.model)
        if any(listener.discards(step) for listener in listeners):
            self.logs = self._discard(step, logs)
        else:
            self.logs = logs
            self._publish(step)
        return len(steps)

    def _prepare(self, batch: StepData, keep: Keep) -> None:
        if self._prepared_for != keep:
            self.model.train_function.prepare(batch, keep)
            self._prepared_for = keep

    def _run(
        self, batch: StepData, planned: PlannedRate | None, step_budget: StepBudget, keep: Keep
    ) -> tuple[Logs, list[Step]]:
        self._prepare(batch, keep)
        if planned is None:
            return self.model.train_function.run(batch, step_budget)
        # Other callbacks only ever see the base rate.
        with temporary_rate(self.model, planned.place.multiplier, planned.base):
            logs, (step,) = self.model.train_function.run(batch, StepBudget(1))
        if step.step_size is not None and planned.base is not None:  # The callback makes the step.
            step = step._replace(step_size=step.rate)
        return logs, [step._replace(planned=planned)]

    def _discard(self, step: Step, logs: Logs) -> Logs:
        """Puts everything back as it was before the step, and returns the logs of that moment."""
        assert step.before is not None, "A listener that discards must keep everything."
        sync_state(self.model).reset_metrics()  # An eager first step may have created some.
        rates = Snapshot(optimizers.rate_variables(self.model))  # It holds one that was lent.
        step.before.restore()
        rates.restore()
        results = {**self.logs, **self.model.get_metrics_result()}
        return {name: results.get(name, 0.0) for name in logs}

    def _publish(self, step: Step) -> None:
        self._running, self.step_size = True, step.step_size
        step = step._replace(update=self.updates.update(step))
        if step.batch is not None and step.applied and step.is_finite:
            self.recent.add(step.batch)
        for listener in self._listeners:
            listener.after_step(step)

    def _catch_up(self) -> None:
        if self._own_step is not None and self._own_step.has_run():
            self.end_batch(None)
        self._cancel_own_step()
        self._waiting = []

    def _cancel_own_step(self) -> None:
        if self._own_step is not None:
            self._own_step.take_back_rate()
            self._own_step = None


class UpdateCounter:
    """Numbers the updates, merges accumulated batches and drops those that loss scaling skipped.

    With several optimizers, or one that the step does not use, it counts the steps itself.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self.counts_itself = len(optimizers.optimizers_of(model, nested=False)) != 1
        sizes = {optimizers.accumulation_steps(each) for each in optimizers.rate_holders(model)}
        self.accumulation = 1 if self.counts_itself or len(sizes) != 1 else sizes.pop()
        self._counted: int | None = None
        self.drop_accumulated()
        self._overflows = self._skips = 0

    def coming(self) -> int:
        """Returns the number of the next update."""
        counts = [int(read(counter)) for counter in optimizers.counters_of(sync_state(self._model))]
        if not self.counts_itself:
            return counts[0] // self.accumulation
        if self._counted is None:
            self._counted = min(filter(None, counts), default=0)
        return self._counted

    def numbered(self, step: Step) -> Step:
        if step.applied and not step.batches and not self.counts_itself:
            self.counts_itself, self.accumulation, self._counted = True, 1, self.coming()
        if not self.counts_itself:
            return step._replace(number=step.counter // self.accumulation)
        return step._replace(number=self.coming() if self._counted is None else self._counted)

    def update(self, step: Step) -> Update | None:
        if not step.applied:
            self._skips += 1
            self._overflows = 0 if math.isfinite(step.loss) else self._overflows + 1
            if self._overflows < _OVERFLOW_PATIENCE and self._skips < 4 * _OVERFLOW_PATIENCE:
                return None
            return Update(step.rate, step.loss, step.examples, applied=False)
        self._overflows = self._skips = 0
        self._counted = step.number + 1
        self._total += step.loss * step.examples
        self._examples += step.examples
        self._rows += step.batch_size or 0
        if step.counter % self.accumulation + max(step.batches, 1) < self.accumulation:
            return None
        update = Update(
            step.rate, self._total / self._examples, self._examples, True, self._rows or None
        )
        self.drop_accumulated()
        return update

    def drop_accumulated(self) -> None:
        self._total, self._examples, self._rows = 0.0, 0.0, 0
