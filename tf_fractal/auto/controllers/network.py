"""`AutoFractal` under `PreconditionedSGD`, which chooses its own steps."""

from tf_fractal.auto.averaging import AveragedWeights
from tf_fractal.auto.controllers.base import Controller, FitContext, State
from tf_fractal.auto.guard import Guard
from tf_fractal.auto.training_plan import TrainingPlanner
from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Step, StepBudget, StepData
from tf_fractal.fit.trials import Trials


class NetworkController(Controller):
    """Gives the optimizer a training plan, guards the run, and swaps in averaged weights.

    Args:
        context: The one `fit` that it serves.
        trials: Runs trial steps on the model.
    """

    def __init__(self, context: FitContext, trials: Trials) -> None:
        self._context = context
        self._planner = TrainingPlanner(context.model, context.progress)
        self._average = AveragedWeights(context.model, context.progress, trials)
        self._guard = Guard(context.model, context.progress, trials, self._planner)

    def begin_fit(self, saved: State) -> None:
        """Puts the training weights in the model, and resumes from a saved state."""
        self._average.swap_out()
        if "optimizer" in saved:  # Format 1 held the optimizer's state here.
            optimizers.preconditioned(self._context.model)[0].set_state(saved["optimizer"])
        self._planner.set_state(saved)

    def before_epoch(self) -> None:
        """Has the plan made again, since batches may have been skipped or newly counted."""
        self._planner.plan_again()

    def before_step(self, batch: StepData | None) -> None:
        """Puts the training weights back, and brings the optimizer's plan up to date."""
        self._average.swap_out()
        if self.has_started:
            self._planner.before_step(batch)
            return
        self.has_started = True
        is_resumed = self._planner.is_resumed()
        self._planner.before_step(batch)
        self._guard.start(is_resumed)

    def step_budget(self) -> StepBudget:
        """Returns how many steps may run before the guard or the average needs to see one."""
        return min(self._guard.step_budget(), self._average.step_budget())

    def after_step(self, step: Step) -> None:
        """Has the guard judge the step."""
        if not self.has_started:  # A custom loop's first step comes unannounced.
            return
        self._context.progress.end_batch(max(step.batches, 1))
        self._average.after_step(step)
        self._context.report(self._guard.after_step(step))

    def after_last_step(self) -> None:
        """Swaps in the averaged weights, and at the run's end has the guard judge them."""
        progress = self._context.progress
        self._average.swap_in()
        is_run_over = progress.is_last_epoch or progress.remaining < 1
        if is_run_over:
            self._context.report(self._guard.finish())
        if is_run_over or self._context.are_epochs_saved:
            self._average.recalibrate_batch_norms()

    def before_validation(self) -> None:
        """Gives the averaged weights batch statistics of their own."""
        self._average.recalibrate_batch_norms()

    def end_fit(self) -> None:
        """Leaves sound weights in the model, with batch statistics of their own."""
        self._context.report(self._guard.finish())
        self._average.recalibrate_batch_norms()
        self._guard.restore_if_not_finite()

    def suspend(self) -> None:
        """Takes the training plan away from the optimizer, until this `fit` makes another step."""
        self._planner.suspend()

    def get_state(self) -> State:
        """Returns what the planner has counted of the present epoch."""
        return self._planner.get_state()
