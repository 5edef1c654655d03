"""Chooses a controller for one `fit`, and passes each step on to it."""

import functools

from tf_fractal.auto.bad_data import BadDataCheck
from tf_fractal.auto.controllers.base import Controller, FitContext
from tf_fractal.auto.controllers.linear import LinearController, may_cycle
from tf_fractal.auto.controllers.network import NetworkController
from tf_fractal.auto.controllers.plain_sgd import PlainSGDController
from tf_fractal.auto.memory import Memory
from tf_fractal.evaluation import stateless
from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.listener import Listener
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import PlannedRate, Step, StepBudget, StepData
from tf_fractal.fit.trials import Trials


class AutoListener(Listener):
    """`AutoFractal`'s part in one `fit`.

    It chooses at the first batch, by when the model is built and checkpoints are restored. A linear
    model passes to the network controller if it proves unfit for exact cycles.

    Attributes:
        controller: The controller in charge.
    """

    def __init__(self, context: FitContext, memory: Memory, dispatcher: Dispatcher) -> None:
        self._context = context
        self._memory = memory
        self._bad_data = BadDataCheck(context.progress)
        self._has_chosen = False
        self._network: NetworkController | None = None
        if optimizers.preconditioned(context.model):
            # A bound method would make a cycle, and keep the guard's copies alive after `fit`.
            count_trial = functools.partial(_count_trial, memory, context.progress)
            self._network = NetworkController(context, Trials(dispatcher, count_trial))
        self.controller = self._network or Controller()
        self.sets_rate = self._network is None

    def begin_epoch(self, epoch: int) -> None:
        """Moves on to the next epoch."""
        self.controller.before_epoch()
        self._context.progress.begin_epoch(epoch)

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate | None:
        """Returns the controller's rate for the coming update, if it sets one."""
        self._context.progress.begin_batch(index)
        if not self._has_chosen:
            self.controller = self._choose_controller(batch)
            self._has_chosen = True
        rate = self.controller.before_step(batch)
        if rate is None and isinstance(self.controller, LinearController):
            self.release()
            self._memory.measuring = None
            self.controller.before_step(batch)
        self.sets_rate = self.controller.sets_rate
        if self.controller.has_started:
            self._memory.saved = None
            self._memory.has_state = True
        return rate

    def step_budget(self) -> StepBudget:
        """Returns the controller's step budget."""
        return self.controller.step_budget()

    def after_step(self, step: Step) -> None:
        """Passes the step to the controller, and counts it if its loss was not finite."""
        self.controller.after_step(step)
        self._bad_data.after_step(step)

    def after_last_step(self) -> None:
        """Lets the controller ready the weights for other callbacks."""
        self.controller.after_last_step()

    def last_settled(self) -> Checkpoint | None:
        """Returns the controller's accepted weights, if the present ones may be overshooting."""
        return self.controller.last_settled()

    def on_abandoned(self) -> None:
        """Takes the training plan away from `PreconditionedSGD`."""
        if self._network is not None:
            self._network.suspend()

    def end_fit(self) -> None:
        """Leaves the final weights in the model, and the optimizer ready for another run."""
        self.controller.end_fit()
        if self._network is not None:
            self._network.suspend()
        self.release()

    def choose_again(self) -> None:
        """Has the next step choose a controller afresh, which takes up any saved state."""
        self.release()
        self._has_chosen = False

    def release(self) -> None:
        """Books the controller's cost, frees its data, and hands over to the network controller."""
        self._memory.passes += self.controller.passes
        self.controller.release()
        self.controller = self._network or Controller()

    def _choose_controller(self, batch: StepData | None) -> Controller:
        context = self._context
        memory = self._memory
        memory.drop_state_of_another_run()
        if self._network is None:
            self._build_model(batch)
            if memory.measuring is None:
                memory.measuring = PlainSGDController(
                    context.model, context.seed, context.min_curvature
                )
        else:
            self._network.begin_fit(memory.saved or {})
            if batch is None or not self._may_try_cycles(batch):
                memory.measuring = None
                return self._network
            if memory.measuring is None:
                memory.measuring = LinearController(context.model, context.seed)
        memory.measuring.begin_fit(context, batch, memory.saved)
        return memory.measuring

    def _build_model(self, batch: StepData | None) -> None:
        context = self._context
        if batch is not None:
            stateless.build(context.model, batch.shards[0])
        elif context.given is not None:
            stateless.build(context.model, next(iter(context.given)))
        else:
            raise ValueError(
                "AutoFractal cannot see the batches, so on plain SGD it needs the data as `x` and "
                "`y`. Or train through `fit`, or a loop that calls `model.train_function`."
            )

    def _may_try_cycles(self, batch: StepData) -> bool:
        """Returns whether to try exact cycles, which costs an update if the batches then vary."""
        progress = self._context.progress
        is_full_batch = progress.batches_per_epoch == 1 or "cycles" in (self._memory.saved or {})
        # A resumed run on mini-batches must not lose that update a second time.
        if not (progress.is_at_run_start or is_full_batch):
            return False
        return may_cycle(self._context.model) and bool(batch.shards)


def _count_trial(memory: Memory, progress: FitProgress) -> None:
    """Books a trial step, which costs one batch's share of a pass."""
    memory.passes += 1 / (progress.batches_per_epoch or progress.batches_seen)
