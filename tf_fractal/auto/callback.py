"""The callback that trains with no learning rate to choose."""

import dataclasses
import math
import operator
import warnings
from typing import Any

import keras

from tf_fractal import checks
from tf_fractal.auto import bad_data
from tf_fractal.auto.controllers.linear import CycleDriver, may_cycle
from tf_fractal.auto.guard import Guard
from tf_fractal.auto.measured_data import Source
from tf_fractal.auto.overfitting import warn_if_overfitted
from tf_fractal.auto.controllers.plain_sgd import PlainDriver
from tf_fractal.auto.tuner import Decision, LossNotFiniteError
from tf_fractal.data.chunks import given_chunks
from tf_fractal.evaluation import stateless
from tf_fractal.fit import optimizers
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import PlannedRate, Step, StepBudget, StepData
from tf_fractal.fit.snapshot import Snapshot, sync_state
from tf_fractal.fit.trials import Trials
from tf_fractal.keras_internals import calling_list
from tf_fractal.steps.cycles import Place
from tf_fractal.steps.plans import Plan

# They keep the weights of an epoch's end, with or without validation.
_WATCHERS = keras.callbacks.ModelCheckpoint, keras.callbacks.EarlyStopping


class AutoFractal(ListeningCallback):
    """Tells `PreconditionedSGD` what gradients cannot, or sets the rate of plain `SGD`.

    `PreconditionedSGD` learns the run's length from it, is taken back after a bad stretch, and
    gets exact Chebyshev cycles on a linear model with a full batch. For plain `SGD` it measures on
    the batches that `fit` trains on, and sets each update's rate in place of the optimizer's own.

    Args:
        x: Optional inputs, or a finite dataset of batches, for plain SGD to measure on instead.
            Only a loop that bypasses `model.train_function` needs them.
        y: Their targets.
        min_curvature: For plain SGD, a known lower bound on the curvature, such as twice an L2
            factor.
        sample_weight: The weights of `x`, as given to `fit`.
        batch_size: The most examples that a measurement holds at once.
        seed: Fixes the measurements' samples, starting vectors and dropout masks.
        verbose: Print each decision.

    Attributes:
        decisions: For each check, its `outcome`, `plan`, `curvature`, `loss` and `message`.
    """

    def __init__(
        self,
        x: Any = None,
        y: Any = None,
        *,
        min_curvature: float | None = None,
        sample_weight: Any = None,
        batch_size: int | None = None,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        self.x, self.y, self.sample_weight = x, y, sample_weight
        self._given = None
        if any(part is not None for part in (x, y, sample_weight)):
            self._given = given_chunks(x, y, sample_weight, batch_size=batch_size)
        self.batch_size = None if batch_size is None else checks.integer("batch_size", batch_size)
        self.min_curvature = min_curvature
        if min_curvature is not None:
            self.min_curvature = checks.positive("min_curvature", min_curvature)
        self.seed = checks.integer("seed", seed, 0)
        self.verbose = bool(verbose)
        self.decisions: list[Decision] = []
        self._passes = 0.0  # apart from those that `_source` is still counting
        self._driver: PlainDriver | CycleDriver | None = None  # It measures, and sets the rate.
        self._guard: Guard | None = None
        self._compiled: list[Any] | None = None
        self._source: Source | None = None
        self._saved: dict[str, Any] | None = None
        self._pickled_at: int | None = None  # the optimizer's counter, if `_saved` is a pickle's
        self._left: Snapshot | None = None  # the weights as others last got to see them
        self._before: Snapshot | None = None  # the weights before a step on a non-finite loss
        self._validated: dict[int, dict[str, Any]] = {}  # the logs of those epochs
        self._fitting = self._has_state = self._has_warned = False
        self._watchers: list[keras.callbacks.Callback] = []

    @property
    def extra_passes(self) -> float:
        """The cost so far, in gradient passes over the training data.

        A Hessian-vector product counts 2, a gradient 1 and a forward pass 0.5, each times the
        share of the data that it used.
        """
        return self._passes + (self._source.passes if self._source else 0.0)

    def get_state(self) -> dict[str, Any]:
        """Returns arrays and plain values from which `set_state` resumes in a new process."""
        if self._saved is not None:
            return self._saved
        if not self._has_state:
            raise ValueError("AutoFractal has no state before its first update.")
        state = {} if self._driver is None else self._driver.get_state()
        if self._guard is not None:
            state |= self._guard.advisor.get_state()
        return {**state, "passes": self.extra_passes}

    def set_state(self, state: dict[str, Any]) -> None:
        """Makes the next `fit` go on from `state`, in the middle of a cycle if need be."""
        self._saved, self._driver, self._compiled, self._pickled_at = state, None, None, None
        self._source = None
        self._passes = state["passes"] if "passes" in state else state["landscape"]["passes"]

    def _state_to_pickle(self) -> dict[str, Any]:
        return {
            "state": self.get_state() if self._saved is not None or self._has_state else None,
            "decisions": [{**dataclasses.asdict(d), "text": d.message} for d in self.decisions],
            "passes": self.extra_passes,
            "counter": self._pickled_at if self._saved is not None else self._counter(),
        }

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        self.decisions = [Decision(**{**d, "plan": Plan(**d["plan"])}) for d in state["decisions"]]
        self._saved, self._passes = state["state"], state["passes"]
        self._pickled_at = state.get("counter")

    def _counter(self) -> int | None:
        if self._compiled is None:
            return None
        sync_state(self._compiled[0])
        return int(optimizers.batch_counter(self._compiled[1]).numpy())

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        model = self.model
        held = optimizers.preconditioned(model)
        optimizer = held[0] if held else optimizers.inner_optimizer(model)
        if held:
            self._check_arguments()
        else:
            self._check_plain(optimizer)
        self.sets_rate = not held
        super().on_train_begin(logs)
        self._release_source()  # of a `fit` that was interrupted
        # Another `compile` may bring a new loss or frozen layers, even with the same optimizer.
        function = getattr(model, "train_function", None)
        compiled = [model, optimizer, getattr(model, "loss", None), function]
        if self._compiled is None or any(map(operator.is_not, compiled, self._compiled)):
            if self._saved is None:
                self.decisions, self._passes = [], 0.0
            self._compiled, self._driver, self._left, self._has_state = compiled, None, None, False
        accumulation = optimizers.accumulation_steps(optimizer)
        self._progress = FitProgress(
            self.params, accumulation, getattr(model, "steps_per_execution", 1)
        )
        assert self._dispatcher is not None
        trials = Trials(self._dispatcher, self._count_trial)
        self._guard = Guard(model, self._progress, trials) if held else None
        self._bad_data = bad_data.BadData()
        self._watchers = [x for x in calling_list(self).callbacks if isinstance(x, _WATCHERS)]
        self._validated = {}
        self._before, self._fitting, self._is_prepared = None, False, False

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        super().on_epoch_begin(epoch, logs)
        if self._source is not None:
            self._source.end_epoch(self._progress.epoch_was_whole)
        self._progress.begin_epoch(epoch)
        if self._guard is not None:
            self._guard.advisor.plan_again()

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate | None:
        self._progress.begin_batch(index)
        if self._guard is not None:
            self._guard.delivery.withdraw()
        if not self._is_prepared:
            self._prepare(batch)
        elif batch is not None and self._source is not None:
            self._source.look(batch.shards)
        if self._driver is not None and (rate := self._plan(self._driver)) is not None:
            return rate
        assert self._guard is not None
        self._release_source()
        self._driver, self._saved, self._has_state = None, None, True
        self._guard.before_step(batch)
        return None

    def step_budget(self) -> StepBudget:
        return self._guard.step_budget() if self._guard and not self._driver else StepBudget(1)

    def after_step(self, step: Step) -> None:
        if self._before is not None:
            self._before.restore()
            raise ValueError(f"{self._fault} {bad_data.explain(step)}")
        self._drive(step)
        progress = self._progress
        self._bad_data.observe(step, progress.batches_per_epoch and progress.epoch_updates)

    def last_settled(self) -> Checkpoint | None:
        if self._fitting and isinstance(self._driver, PlainDriver):
            return self._driver.last_settled()
        return None

    def _drive(self, step: Step) -> None:
        if self._driver is None and self._guard is not None and self._is_prepared:
            self._progress.end_batch(max(step.batches, 1))
            self._log(self._guard.after_step(step))
        if step.planned is None or self._driver is None or self._source is None:
            return
        self._progress.end_batch()
        if step.batch is not None:
            self._source.keep(step.batch_size, math.isfinite(step.loss))
        remaining = self._progress.remaining
        if step.update is not None:
            self._log(self._driver.observe(step.update, remaining))
        if remaining < 1:
            # So that the last validation and checkpoint see the weights that `fit` ends with.
            self._log(self._driver.finish())

    def after_last_step(self) -> None:
        if self._fitting and self._driver is not None:
            self._left = Snapshot(self.model.trainable_weights)
        elif self._guard is not None:
            self._guard.delivery.show()
            if is_end := self._progress.is_last_epoch or self._progress.remaining < 1:
                self._log(self._guard.finish())
            if self._watchers or is_end:
                self._guard.delivery.recalibrate_batch_norms()

    def on_abandoned(self) -> None:
        if self._guard is not None:
            self._guard.advisor.suspend()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        super().on_epoch_end(epoch, logs)
        if logs and {"loss", "val_loss"} <= logs.keys():
            self._validated[epoch] = dict(logs)

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        super().on_test_begin(logs)
        if self._guard is not None:
            self._guard.delivery.recalibrate_batch_norms()

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        self._end_steps()
        self._hide_settled()
        if self._guard is not None:
            self._log(self._guard.finish())
            self._guard.delivery.recalibrate_batch_norms()
        if self._fitting and self._driver is not None and not self._weights_changed():
            self._log(self._driver.finish())
            self._left = Snapshot(self.model.trainable_weights)
        self._fitting = False
        if self._guard is not None:
            self._guard.end()
        self._guard = None
        super().on_train_end(logs)
        if self._driver is not None and self._source is not None:
            self._release_source()
            self._driver.end()
        watchers, self._watchers = self._watchers, []
        if self._validated and not any(getattr(x, "save_best_only", True) for x in watchers):
            self._has_warned = self._has_warned or warn_if_overfitted(self._validated)

    def _prepare(self, batch: StepData | None) -> None:
        """Runs at the first batch, by when the model is built and checkpoints are restored."""
        model, given = self.model, self._given
        if self._saved is not None and self._pickled_at not in (None, self._counter()):
            self._saved = None  # A copy on another run must not go back to the first one's weights.
        if self._guard is not None:
            if self._saved is not None and "optimizer" in self._saved:  # of format 1
                optimizers.preconditioned(model)[0].set_state(self._saved["optimizer"])
            self._guard.advisor.set_state(self._saved or {})
            if batch is None or not self._may_try_cycles(batch):
                self._driver, self._is_prepared = None, True
                return
            given = None
        elif batch is not None:
            stateless.build(model, batch.shards[0])
        elif given is not None:
            stateless.build(model, next(iter(given)))
        else:
            raise ValueError(
                "AutoFractal cannot see the batches, so on plain SGD it needs the data as `x` and "
                "`y`. Or train through `fit`, or a loop that calls `model.train_function`."
            )
        self._source = source = Source(model, self._progress, given, self.batch_size, self.seed)
        if batch is not None:
            source.sample.set_state((self._saved or {}).get("batches", {}), batch.shards[0])
            source.look(batch.shards)
        if self._driver is None and self._guard is None:
            self._driver = PlainDriver(model, source, self.min_curvature)
        self._driver, self._is_prepared = self._driver or CycleDriver(model, source), True

    def _may_try_cycles(self, batch: StepData) -> bool:
        """A try costs an update, which a resumed run on small batches must not lose."""
        is_new = self._progress.is_at_run_start or self._progress.batches_per_epoch == 1
        may_try = is_new or "cycles" in (self._saved or {})
        return may_try and may_cycle(self.model) and bool(batch.shards)

    def _plan(self, driver: PlainDriver | CycleDriver) -> PlannedRate | None:
        assert self._source is not None
        changed, self._left = self._weights_changed(), None
        if not self._fitting:
            try:
                driver.begin(self._source, self._saved, changed)
            except LossNotFiniteError as fault:
                if self._source.given is not None:
                    raise
                # A recovering monitor may skip this batch. If not, the error follows the step.
                self._before, self._fault = Snapshot(self.model.weights), fault
                return PlannedRate(Place(0, 1, 0.0, 0.0, 1.0), 0.0, True)
            self._saved, self._before, self._fitting, self._has_state = None, None, True, True
        elif changed:
            driver.adopt_weights()
        rate = driver.plan(self._progress.remaining)
        # Cycles are tried on every linear model, and own the rate once the batch has repeated.
        self.sets_rate = self._guard is None or (
            rate is not None and self._source.sample.varies is False
        )
        return rate

    def _release_source(self) -> None:
        if self._source is not None:
            self._source.release()
            self._passes, self._source = self.extra_passes, None

    def _count_trial(self) -> None:
        self._passes += 1 / (self._progress.batches_per_epoch or self._progress.batches_seen)

    def _check_arguments(self) -> None:
        if self.min_curvature is not None:
            raise ValueError(
                "`min_curvature` is for plain SGD; PreconditionedSGD changes the curvature. "
                f"Received: min_curvature={self.min_curvature}"
            )
        if self._given is not None:
            warnings.warn(
                "With PreconditionedSGD, AutoFractal measures on the training batches, not on "
                "the data it was given. `AutoFractal()` needs no data.",
                stacklevel=2,
            )

    def _check_plain(self, optimizer: Any) -> None:
        if (departure := optimizers.departure_from_plain_sgd(optimizer)) or optimizer.use_ema:
            raise ValueError(
                "AutoFractal needs `tf_fractal.PreconditionedSGD()` or plain "
                f"`keras.optimizers.SGD()`. Received: {departure or 'SGD with use_ema=True'}"
            )
        optimizers.require_settable_rate(self.model, "AutoFractal")

    def _weights_changed(self) -> bool:
        """Whether someone else, such as `EarlyStopping`, has set the weights since the pause."""
        return self._left is not None and not self._left.is_current()

    def _log(self, decision: Decision | None) -> None:
        if decision is not None and self._dispatcher is not None:
            self.decisions.append(decision)
            self._dispatcher.broadcast(decision.message)
            if self.verbose:
                print(f"AutoFractal {decision.message}")
