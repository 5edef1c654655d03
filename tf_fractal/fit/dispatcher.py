"""Passes each training step from the adapter to the listeners.

For each batch, Keras calls the callbacks' `on_train_batch_begin`, in which their listeners sign up.
It then calls the adapter, which calls `Dispatcher._execute`. `Dispatcher._train` is the heart of
that: ask the listeners, run the step, tell the listeners.
"""

import threading
import weakref
from collections.abc import Iterator
from typing import Any

import keras

from tf_fractal.fit import optimizers
from tf_fractal.fit.adapters import ADAPTERS, Adapter
from tf_fractal.fit.custom_loop import CustomLoopStep
from tf_fractal.fit.listener import Listener
from tf_fractal.fit.recent_batches import RecentBatches
from tf_fractal.fit.records import Keep, Logs, PlannedRate, Step, StepBudget, StepData
from tf_fractal.fit.settled import SettledWeights
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.updates import UpdateCounter
from tf_fractal.fit.variables import sync_state, temporary_rate
from tf_fractal.workers import workers_of

# By `id(model)`. Only the model's adapter and callbacks hold a dispatcher, so it goes when they do.
_dispatchers: "weakref.WeakValueDictionary[int, Dispatcher]" = weakref.WeakValueDictionary()


def dispatcher_for(model: keras.Model) -> "Dispatcher":
    """Returns the model's one dispatcher, ready for a new `fit`."""
    dispatcher = _dispatchers.get(id(model))
    if dispatcher is None:
        dispatcher = Dispatcher(model)
        _dispatchers[id(model)] = dispatcher
    dispatcher.begin_fit()
    return dispatcher


class Dispatcher:
    """Calls a model's listeners around each step, whatever order the callbacks are listed in.

    Listeners sign up again for each batch, so an interrupted `fit` leaves none behind.

    Attributes:
        model: The model that is trained.
        is_executing: Whether `train_function` is running.
        settled: Swaps settled weights in between steps. It outlasts a `fit`, so that the next
            one goes on from the true weights.
        updates: Numbers this `fit`'s updates.
        workers: The processes that train together.
        recent: Recent batches of this `fit`.
        epoch_length: The batches in an epoch, if Keras knows.
        step_size: The last update's step size, under `PreconditionedSGD`.
        logs: What `train_function` is about to return to Keras.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.is_executing = False
        self.settled = SettledWeights(model)
        self._custom_step: CustomLoopStep | None = None
        self._listeners: list[Listener] = []

    def begin_fit(self) -> None:
        """Forgets the last `fit`, and puts an adapter in place of the model's `train_function`."""
        model = self.model
        self._abandon_listeners()
        self._cancel_custom_step()
        self.updates = UpdateCounter(model)
        self.workers = workers_of(model)
        self.recent = RecentBatches(self.workers)
        self.epoch_length: int | None = None
        self.step_size: float | None = None
        self.logs: Logs = {}
        self._listeners = []  # of the batch that is training, or that trained last
        self._signed_up: list[Listener] = []  # for the coming batch
        self._index = 0  # of the coming batch, in its epoch
        self._thread = threading.get_ident()
        self._prepared_for: Keep | None = None
        self._has_executed = False
        self._is_within_epoch = False

        function = getattr(model, "train_function", None)
        self._expects_execution = function is not None
        if function is not None and not isinstance(function, Adapter):  # It is newly compiled.
            self.settled = SettledWeights(model)
            adapter_class = ADAPTERS[keras.backend.backend()]
            model.train_function = adapter_class(model, self._claim_execution, self._execute)

    def begin_batch(self, listener: Listener, index: int, params: Logs | None) -> None:
        """Signs a listener up for the coming batch.

        Args:
            listener: The listener.
            index: The batch's index in the epoch.
            params: The callback's `params`, in which Keras gives the epoch's length.
        """
        if listener in self._signed_up:  # The last batch's end came on another thread, or never.
            self._catch_up()
        self._sign_up(listener)
        self._index = index
        self.epoch_length = (params or {}).get("steps")
        if self._has_executed:
            return
        # A custom loop may bypass a train function that exists, which only its first batch shows.
        if self._custom_step is None:
            self._custom_step = CustomLoopStep(self.model)
        if not (self._expects_execution and listener.needs_batches):
            self._custom_step.set_rate(listener.before_step(None, index))

    def end_batch(self, logs: Logs | None) -> None:
        """Tells the listeners of the step, if a custom loop made it without `train_function`."""
        # Keras may end a batch on a worker thread, while the next one runs.
        if self._custom_step is None or threading.get_ident() != self._thread:
            return
        custom_step = self._custom_step
        self._custom_step = None
        self._expects_execution = False
        self._admit_listeners()
        self._publish(self.updates.numbered(custom_step.end(logs)))

    def after_last_step(self) -> None:
        """Tells the listeners, once, that other callbacks are about to look at the model."""
        self._catch_up()
        if self._is_within_epoch:
            self._is_within_epoch = False
            for listener in self._listeners:
                listener.after_last_step()

    def show_settled(self) -> None:
        """Lets other callbacks see settled weights, until the next step or `settled.hide()`."""
        for listener in self._listeners:
            checkpoint = listener.last_settled()
            if checkpoint is not None:
                self.settled.show(checkpoint)

    @property
    def left_in_epoch(self) -> float:
        """The batches after the present execution, or 0 if the epoch's length is unknown."""
        steps_per_execution = getattr(self.model, "steps_per_execution", 1)
        return max(0, (self.epoch_length or 0) - self._index - steps_per_execution)

    @property
    def initial_step(self) -> int:
        """The batches that the listeners add to the optimizer's counter."""
        listeners = self._listeners + self._signed_up
        return max((listener.initial_step for listener in listeners), default=0)

    def leave(self, listener: Listener) -> None:
        """Removes a listener whose `fit` has ended."""
        self._listeners = [other for other in self._listeners if other is not listener]
        if not self._listeners:
            self.recent = RecentBatches(self.workers)  # This lets go of the data.

    def broadcast(self, note: str) -> None:
        """Sends a message to every listener."""
        for listener in self._listeners:
            listener.on_message(note)

    def retrace(self) -> None:
        """Makes the next step take up a new schedule."""
        self._prepared_for = None
        self._adapter.retrace()

    def try_step(self, batch: StepData, planned: PlannedRate | None) -> tuple[Logs, Step]:
        """Runs a real step of which no listener hears. The caller puts the variables back."""
        first = self._listeners[0]
        if first.sets_rate and not first.needs_batches:
            planned = first.before_step(None, self._index)
        logs, (step,) = self._run(batch, planned, StepBudget(1), Keep.NOTHING)
        sync_state(self.model)
        return logs, step

    @property
    def _adapter(self) -> Adapter:
        return self.model.train_function

    def _sign_up(self, listener: Listener) -> None:
        if not listener.sets_rate:
            self._signed_up.append(listener)
            return
        if any(other.sets_rate for other in self._signed_up):
            self._cancel_custom_step()
            raise ValueError(
                "Only one FractalMultiplier or AutoFractal may set the rate. Received two."
            )
        self._signed_up.insert(0, listener)

    def _admit_listeners(self) -> None:
        """Makes those who signed up the listeners of the present batch."""
        self._listeners = self._signed_up
        self._signed_up = []

    def _abandon_listeners(self) -> None:
        for listener in self._listeners:
            listener.on_abandoned()

    def _claim_execution(self) -> bool:
        """Readies the model for an execution, and returns whether anyone is listening to it."""
        self.settled.before_step()
        if not self._signed_up:  # Any listeners that are left belong to an interrupted `fit`.
            self._abandon_listeners()
        return bool(self._signed_up)

    def _execute(self, batches: Iterator[Any], count: int) -> Logs:
        """Does the work of one call of `train_function`: trains on up to `count` batches."""
        self._cancel_custom_step()
        self._admit_listeners()
        self._has_executed = True
        first = self._index
        index = first
        self.is_executing = True
        try:
            while index < first + count:
                try:
                    batch = self._adapter.next_batch(batches)
                except StopIteration:
                    self.after_last_step()
                    if index == first:
                        raise
                    break
                index += self._train(batch, index, most_steps=first + count - index)
                if getattr(self.model, "stop_training", False):
                    break
            if self.epoch_length and index >= self.epoch_length:
                self.after_last_step()
        finally:
            self.is_executing = False
        return self.logs

    def _train(self, batch: StepData, index: int, most_steps: int) -> int:
        """Trains on the batch, and on later ones if the budget allows. Returns on how many."""
        keep = max(listener.keeps for listener in self._listeners)
        self._prepare(batch, keep)
        planned, budget = self._ask_listeners(batch, index)

        self._is_within_epoch = True
        allowed = StepBudget(min(budget.steps, most_steps), budget.loss)
        logs, steps = self._run(batch, planned, allowed, keep)

        for step in steps[:-1]:
            self._publish(self.updates.numbered(step))
        last = self.updates.numbered(steps[-1])
        is_budget_spent = budget.steps <= max(len(steps), last.batches) or last.loss > budget.loss
        if is_budget_spent or not last.is_finite:
            sync_state(self.model)  # A listener is about to look at the variables.
        if any(listener.discards(last) for listener in self._listeners):
            self.logs = self._discard(last, logs)
        else:
            self.logs = logs
            self._publish(last)
        return len(steps)

    def _ask_listeners(self, batch: StepData, index: int) -> tuple[PlannedRate | None, StepBudget]:
        """Returns the rate that a listener has chosen, if any, and the tightest step budget."""
        if self._listeners[0].sets_rate:
            sync_state(self.model)
        planned = None
        for listener in self._listeners:
            planned = listener.before_step(batch, index) or planned
        budgets = [listener.step_budget() for listener in self._listeners]
        steps = min(budget.steps for budget in budgets)
        loss = min(budget.loss for budget in budgets)
        return planned, StepBudget(steps, loss)

    def _prepare(self, batch: StepData, keep: Keep) -> None:
        if self._prepared_for != keep:
            self._adapter.prepare(batch, keep)
            self._prepared_for = keep

    def _run(
        self, batch: StepData, planned: PlannedRate | None, budget: StepBudget, keep: Keep
    ) -> tuple[Logs, list[Step]]:
        """Has the adapter run the steps. A planned rate holds for one step, and only within it."""
        self._prepare(batch, keep)
        if planned is None:
            return self._adapter.run(batch, budget)
        with temporary_rate(self.model, planned.place.multiplier, planned.base):
            logs, (step,) = self._adapter.run(batch, StepBudget(1))
        if step.step_size is not None and planned.base is not None:
            # On a linear model, AutoFractal moves the weights in `PreconditionedSGD`'s place.
            step = step._replace(step_size=step.rate)
        return logs, [step._replace(planned=planned)]

    def _discard(self, step: Step, logs: Logs) -> Logs:
        """Puts everything back as it was before the step, and returns the logs of that moment."""
        assert step.before is not None, "A listener that discards must keep everything."
        sync_state(self.model).reset_metrics()  # An eager first step may have created some.
        # `step.before` holds a planned rate, which must not outlast the step.
        rates = Snapshot(optimizers.rate_variables(self.model))
        step.before.restore()
        rates.restore()
        results = {**self.logs, **self.model.get_metrics_result()}
        return {name: results.get(name, 0.0) for name in logs}

    def _publish(self, step: Step) -> None:
        """Gives a numbered step to every listener."""
        self._is_within_epoch = True
        self.step_size = step.step_size
        step = step._replace(update=self.updates.add(step))
        if step.batch is not None and step.applied and step.is_finite:
            self.recent.add(step.batch)
        for listener in self._listeners:
            listener.after_step(step)

    def _catch_up(self) -> None:
        """Closes a batch whose `on_train_batch_end` has not come."""
        if self._custom_step is not None and self._custom_step.has_run():
            self.end_batch(None)
        self._cancel_custom_step()
        self._signed_up = []

    def _cancel_custom_step(self) -> None:
        if self._custom_step is not None:
            self._custom_step.restore_rate()
            self._custom_step = None
