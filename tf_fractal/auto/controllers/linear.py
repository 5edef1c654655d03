"""`AutoFractal` on a linear model with a full batch: preconditioned Chebyshev cycles.

Before each cycle it makes a preconditioner from the Hessian, and finds the largest curvature under
it. During the cycle `PreconditionedSGD` moves nothing and only notes the gradient. The step is made
here, in float64. A cycle that raises the loss is undone.
"""

import dataclasses
import math
import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.auto import newton
from tf_fractal.auto.controllers.base import State
from tf_fractal.auto.controllers.measuring import MeasuringController
from tf_fractal.auto.linear_layer import (
    NotPerExampleError,
    derivative_reader,
    linear_layer,
    penalty_curvatures,
)
from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT
from tf_fractal.auto.planners import WhitenedPlanner
from tf_fractal.auto.tuner import PRECISION, Decision, as_multiplier
from tf_fractal.auto.tuner_state import LossReference
from tf_fractal.checks import Floats
from tf_fractal.evaluation.objective import Objective
from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import PlannedRate, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import read
from tf_fractal.lazy import IS_TENSORFLOW
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.steps.cycles import Place
from tf_fractal.steps.lanczos import largest_eigenpair
from tf_fractal.steps.plans import Plan
from tf_fractal.threads import one_blas_thread
from tf_fractal.workers import workers_of

_CURVATURE_MARGIN = 1.1
_STALE_FALL = 0.2  # in the loss, after which a preconditioner that costs products is made again
_RESOLVED_FALL = 20.0  # roundings of the loss, by which it must fall to show the curvature
_MOST_FLAT_SHARE = 0.9  # of the slope; beyond it there is no curvature to go by
_NONLINEAR_OPTIONS = (
    "clipnorm",
    "clipvalue",
    "global_clipnorm",
    "weight_decay",
    "use_ema",
    "gradient_accumulation_steps",
)


def may_cycle(model: keras.Model) -> bool:
    """Returns whether the model is linear, can be measured, and has a step that cycles suit."""
    holders = optimizers.rate_holders(model)
    if not IS_TENSORFLOW or len(holders) != 1:
        return False
    (optimizer,) = holders
    if any(getattr(optimizer, name) for name in _NONLINEAR_OPTIONS):
        return False
    if not isinstance(optimizer.learning_rate, keras.Variable):
        return False
    if optimizers.has_custom_step(model) and getattr(model, "loss", None) is None:
        return False
    return linear_layer(model) is not None


@dataclasses.dataclass
class _Progress(LossReference):
    """The controller's numbers, apart from its planner.

    Attributes:
        measured_at: The loss when the preconditioner was made, if that cost Hessian products.
        curvature: The largest curvature under the preconditioner.
        updates: The updates so far.
        position: The updates since the present plan began.
        is_checked: Whether the present weights are the accepted ones.
        first_gradient: The gradient at the start of the plan.
        move: The sum of the plan's rates times its gradients, so far.
    """

    measured_at: float = math.nan
    curvature: float = 1.0
    updates: int = 0
    position: int = 0
    is_checked: bool = False
    first_gradient: Any = None
    move: Any = None


class LinearController(MeasuringController):
    """Runs exact cycles. `before_step` returns None once the run proves unfit for them.

    Args:
        model: A model for which `may_cycle` is true.
        seed: Fixes the measurements.
    """

    def __init__(self, model: keras.Model, seed: int) -> None:
        super().__init__()
        workers = workers_of(model)
        self._model = model
        self._layer: keras.layers.Dense = linear_layer(model)
        self._optimizer: PreconditionedSGD = optimizers.inner_optimizer(model)
        self._objective = Objective(model, seed=seed, workers=workers)
        self._read_derivatives = derivative_reader(model, self._layer, workers, seed)
        self._first_weights = Snapshot(())
        self._accepted = Checkpoint(self._first_weights, self._score)
        self._preconditioner: newton.Preconditioner | None = None
        self._cycle: Plan | None = None

    def release(self) -> None:
        """Lets go of the training data, and of the preconditioner made from it."""
        super().release()
        self._preconditioner = None
        self._cycle = None

    def get_state(self) -> State:
        """Returns the cycle under way, its preconditioner and the accepted weights."""
        if self._preconditioner is None:
            return {}
        state = {
            "planner": dataclasses.asdict(self._planner),
            "progress": dataclasses.asdict(self._progress),
            "plan": None if self._cycle is None else dataclasses.asdict(self._cycle),
            "preconditioner": list(self._preconditioner),
            "kept": self._accepted.state.values,
        }
        return {"cycles": state}

    def _start(self, saved: State | None, were_weights_set: bool) -> None:
        self._is_unfit = False
        self._planner = WhitenedPlanner()
        self._adopt_weights()
        stored = (saved or {}).get("cycles")
        if not stored:
            return
        self._planner = WhitenedPlanner(**stored["planner"])
        self._progress = _Progress(**stored["progress"])
        if stored["plan"]:
            self._set_cycle(Plan(**stored["plan"]))
        if stored["preconditioner"]:
            self._preconditioner = newton.Preconditioner(*stored["preconditioner"])
        self._first_weights = self._first_weights.holding(stored["kept"])
        self._accepted.state = self._first_weights

    def _adopt_weights(self) -> None:
        self._cycle = None
        self._progress = _Progress()
        self._planner.caution = 1.0
        self._keep_weights()
        self._first_weights = self._accepted.state

    def _plan(self, remaining: float) -> PlannedRate | None:
        if self._data.sample.varies:
            self._is_unfit = True
        if self._cycle is None and not self._is_unfit:
            self._try_new_cycle(remaining)
        if self._is_unfit or self._cycle is None:
            self._undo_unchecked_updates()
            return None
        # Cycles are tried on every linear model, and own the rate once the batch has repeated.
        self.sets_rate = self._data.sample.varies is False
        self._optimizer.set_plan(holds=1.0)
        length = self._cycle.cycle_length
        position = self._progress.position % length
        place, max_curvature = as_multiplier(
            Place(
                position,
                length,
                self._rates[position],
                self._rates.max(),
                self._cycle.max_curvature,
            )
        )
        base = float(read(self._optimizer.learning_rate)) / max_curvature
        return PlannedRate(place, base, guarded=True, undo=self._go_back)

    @one_blas_thread()
    def _observe(self, update: Update, remaining: float) -> Decision | None:
        progress = self._progress
        if self._cycle is None or self._preconditioner is None:
            return None
        gradient = np.vstack(self._optimizer.last_gradients(self._layer.weights), dtype=np.float64)
        if progress.position == 0:
            # On a full batch, the step's loss is the one that was measured.
            self._is_unfit = progress.is_noise(update.loss - progress.accepted_loss)
            progress.first_gradient = gradient
            progress.move = 0.0
        self._subtract(update.rate * self._preconditioner.times(gradient))
        progress.move = progress.move + update.rate * gradient
        progress.updates += 1
        progress.position += 1
        progress.is_checked = False

        if self._is_unfit:
            return None
        if not math.isfinite(update.loss):
            return self._reject(self._cycle, math.inf)
        if progress.position == self._cycle.updates:
            return self._check(self._cycle)
        return None

    def _finish(self) -> Decision | None:
        if self._cycle is None or self._progress.position == 0:
            return None
        return self._check(self._cycle)

    def _subtract(self, step: Floats) -> None:
        """Moves the weights by a matrix whose last row is for the bias, if there is one."""
        weights = self._layer.weights
        moved = np.vstack([read(variable) for variable in weights]) - step
        parts = np.split(moved, [self._layer.kernel.shape[0]])
        for variable, part in zip(weights, parts, strict=False):
            variable.assign(part.reshape(variable.shape).astype(variable.dtype))

    def _try_new_cycle(self, remaining: float) -> None:
        try:
            self._new_cycle(remaining)
        except NotPerExampleError:
            self._is_unfit = True
        except Exception as error:  # The user's model may fail in any way outside its step.
            self._is_unfit = True
            warnings.warn(
                "AutoFractal cannot measure this linear model, so it takes the usual steps "
                f"and no exact cycles. {type(error).__name__}: {error!s:.300}",
                RuntimeWarning,
                stacklevel=2,
            )

    def _new_cycle(self, remaining: float) -> None:
        progress = self._progress
        if not progress.is_checked:
            (loss,) = self._score(None, 1)
            self._accept(loss)
        self._is_unfit = not math.isfinite(progress.accepted_loss)
        is_fresh = math.isclose(progress.accepted_loss, progress.measured_at, rel_tol=_STALE_FALL)
        if not self._is_unfit and (self._planner.caution > 1 or not is_fresh):
            self._measure()
        self._set_cycle(self._planner.plan(progress.curvature, progress.updates, max(remaining, 1)))
        progress.position = 0

    def _set_cycle(self, cycle: Plan) -> None:
        self._cycle = cycle
        self._rates = cycle.steps()

    def _check(self, cycle: Plan) -> Decision:
        """Accepts the cycle's weights, or goes back if it has raised the loss."""
        progress = self._progress
        precision = PRECISION[self._objective.dtype]
        comparison = self._accepted.compare(saved_loss=progress.accepted_loss)
        loss = comparison.present_loss
        if not progress.accepts(comparison, precision):
            return self._reject(cycle, loss)
        fall = progress.accepted_loss - loss
        curvature = None
        if fall > _RESOLVED_FALL * precision * abs(progress.accepted_loss):
            curvature = self._curvature_along_move(fall)
        self._planner.accept(cycle, curvature)
        self._accept(loss)
        return Decision("accepted", cycle, progress.curvature, loss)

    def _curvature_along_move(self, fall: float) -> float | None:
        """Fits a parabola to the loss at the cycle's two ends and to its slope at the first."""
        assert self._preconditioner is not None
        step = self._preconditioner.times(self._progress.move)
        slope = float(np.vdot(self._progress.first_gradient, step))
        squared_length = float(np.vdot(self._progress.move, step))
        return 2 * (slope - fall) / squared_length if squared_length > 0 else None

    def _accept(self, loss: float) -> None:
        progress = self._progress
        if progress.updates == 0:
            progress.first_loss = loss
        progress.accepted_loss = loss
        progress.is_checked = True
        self._cycle = None
        self._keep_weights()

    def _reject(self, cycle: Plan, loss: float) -> Decision:
        self._planner.reject(cycle)
        self._go_back()
        return Decision("rejected", cycle, self._progress.curvature, loss)

    def _keep_weights(self) -> None:
        loss_scale = optimizers.loss_scale_variables(self._model)
        self._accepted.state = Snapshot(self._model.weights + loss_scale)

    def _go_back(self) -> None:
        self._accepted.restore()
        self._cycle = None
        self._progress.is_checked = True

    def _undo_unchecked_updates(self) -> None:
        """Undoes the cycle under way, or a first one that was made for one batch alone."""
        if self._progress.updates <= 1:
            self._first_weights.restore()
        else:
            self._accepted.state.restore()

    def _score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """Returns the loss of the one batch that there is."""
        data = self._data
        data.charge(LOSS, data.batch_size or 1)
        vector = None
        if weights is not None:
            vector = self._objective.weights(weights.only(self._layer.weights).values)
        return [self._objective.loss(data.sample.as_chunks(data.shards), vector)]

    @one_blas_thread()
    def _measure(self) -> None:
        """Makes the preconditioner and finds the largest curvature, on as many examples as fit."""
        progress = self._progress
        penalties = penalty_curvatures(self._layer)
        width = len(penalties)
        outputs = self._layer.kernel.shape[1]
        chunks = self._data.spread_over_batch(newton.most_examples(width, outputs))
        derivatives = self._read_derivatives(chunks)
        measured = len(derivatives.inputs)
        examples = self._data.batch_size or 1
        self._data.charge(GRADIENT, measured)

        terms = examples if self._objective.is_summed else 1  # that add up to the loss
        flat = newton.flat_examples(derivatives, progress.accepted_loss / terms)
        if progress.updates == 0 and flat.share > _MOST_FLAT_SHARE:
            self._is_unfit = True
            return
        assumed = flat.curvature * flat.mask[:, None, None] * np.eye(outputs)
        hessians = terms * (derivatives.hessians + assumed)
        self._preconditioner, product = newton.preconditioner(
            derivatives.inputs, hessians, penalties, measured == examples
        )
        if product is None:  # It is exact, so every curvature is 1.
            largest = 1.0
            progress.measured_at = math.nan
        else:
            largest = self._largest_curvature(product, width * outputs, measured)
            progress.measured_at = progress.accepted_loss
        # A preconditioner suits the examples that it was made from better than the rest.
        unseen = max(0.0, 1 / measured - 1 / examples)
        progress.curvature = largest * (1 + math.sqrt(width * unseen))

    def _largest_curvature(self, product: newton.Product, size: int, examples: int) -> float:
        generator = np.random.default_rng([self._data.seed, self._progress.updates])
        start = generator.standard_normal(size)
        pair = largest_eigenpair(product, start, tolerance=0.05, min_products=4, max_products=12)
        self._data.charge(PRODUCT * pair.products, examples)
        return _CURVATURE_MARGIN * pair.value if pair.value > 0 else 1.0
