"""PreconditionedSGD on exact gradients: Chebyshev cycles, with the factors fixed for each."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from tf_fractal.callbacks.auto.planners import Plan, WhitenedPlanner
from tf_fractal.callbacks.auto.readings import Reader
from tf_fractal.callbacks.auto.tally import GRADIENT, PRODUCT
from tf_fractal.callbacks.auto.tuner import PRECISION, Decision, as_multiplier
from tf_fractal.checks import Floats
from tf_fractal.curvature.lanczos import Operator, largest_eigenpair
from tf_fractal.curvature.objective import Objective
from tf_fractal.hooks.optimizers import loss_scale_variables
from tf_fractal.hooks.records import Rate, Update
from tf_fractal.hooks.snapshot import Snapshot
from tf_fractal.optimizers import newton
from tf_fractal.optimizers.blocks import Block
from tf_fractal.optimizers.exact import WhiteFactors
from tf_fractal.optimizers.heads import is_flat
from tf_fractal.optimizers.probe import Probe, Reading
from tf_fractal.optimizers.survey import Survey
from tf_fractal.steps.cycles import Place

_MARGIN, _TOLERANCE, _PRODUCTS = 1.1, 0.05, (4, 12)
_SAMPLE = 8192
_EXACT_TOLERANCE = 1e-3  # between the step's loss and the measured one, as a share of their scale
_RESOLVED = 20.0  # roundings of the loss by which it must fall to show the curvature


@dataclasses.dataclass
class _Progress:
    first_loss: float = math.nan
    accepted_loss: float = math.nan
    curvature: float = 1.0
    updates: int = 0
    position: int = 0
    is_checked: bool = False  # The weights are the kept ones, and the factors are theirs.
    is_noisy: bool = False
    first_gradient: Any = None  # of this cycle, in white coordinates
    move: Any = None  # the sum of its rates times its gradients


class CycleRun:
    """A cycle that raises the loss is undone."""

    def __init__(
        self, model: keras.Model, blocks: list[Block], survey: Survey, reader: Reader
    ) -> None:
        self._model, self._blocks, self._survey = model, blocks, survey
        source = reader.source
        self._reader = reader
        if survey.is_lone:
            probe = Probe(model, source.team, source.seed, hessians=True)
            self._reader = Reader(probe, source, reader.tally, GRADIENT)
        self._objective: Objective | None = None
        self._planner, self._state = WhitenedPlanner(), _Progress()
        self._plan: Plan | None = None
        self._keep()

    @property
    def is_unfit(self) -> bool:
        """Whether the loss has proved noisy, or has no curvature to measure."""
        return self._state.is_noisy

    def begin(self, reader: Reader, changed: bool, resumed: bool) -> None:
        self._reader.source = reader.source
        if changed or not resumed:
            self._adopt()

    def plan(self, remaining: float) -> Rate:
        state = self._state
        if self._plan is None:
            if not state.is_checked:
                self._accept(self._read())
            self._plan = self._planner.plan(state.curvature, state.updates, max(remaining, 1))
            self._rates, state.position, state.first_gradient = self._plan.steps(), 0, None
        rates, length = self._rates, self._plan.cycle_length
        position = state.position % length
        place, scale = as_multiplier(
            Place(position, length, rates[position], rates.max(), self._plan.max_curvature)
        )
        return Rate(place, 1 / scale, True, self._go_back)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        state, plan = self._state, self._plan
        if plan is None:
            return None
        if not state.position:
            scale = max(abs(state.accepted_loss), state.first_loss - state.accepted_loss)
            state.is_noisy |= not abs(update.loss - state.accepted_loss) <= _EXACT_TOLERANCE * scale
        gradient = [block.read("momentum").astype(np.float64) for block in self._blocks]
        if state.first_gradient is None:
            state.first_gradient, state.move = gradient, [0.0] * len(gradient)
        state.move = [
            move + update.rate * part for move, part in zip(state.move, gradient, strict=True)
        ]
        state.updates, state.position = state.updates + 1, state.position + 1
        state.is_checked = False
        if state.is_noisy:
            return None
        if not math.isfinite(update.loss):
            return self._reject(plan, math.inf)
        return self._check(plan) if state.position == plan.cycle_length * plan.repeats else None

    def pause(self) -> None:
        pass

    def resume(self, changed: bool) -> None:
        if changed:
            self._adopt()

    def finish(self) -> Decision | None:
        return self._check(self._plan) if self._plan and self._state.position else None

    def abandon(self) -> None:
        """Undoes the cycle under way, or a first one that was made for one batch alone."""
        (self._first if self._state.updates <= 1 else self._kept).restore()

    def get_state(self) -> dict[str, Any]:
        return {
            "planner": dataclasses.asdict(self._planner),
            "progress": dataclasses.asdict(self._state),
            "plan": self._plan and dataclasses.asdict(self._plan),
            "kept": self._kept.values,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._planner = WhitenedPlanner(**state["planner"])
        self._state = _Progress(**state["progress"])
        if state["plan"] is not None:
            self._plan = Plan(**state["plan"])
            self._rates = self._plan.steps()
        self._kept = self._first = Snapshot(self._variables(), state["kept"])

    def _variables(self) -> list[keras.Variable]:
        return self._model.weights + loss_scale_variables(self._model)

    def _keep(self) -> None:
        self._kept = Snapshot(self._variables())

    def _adopt(self) -> None:
        self._plan, self._state = None, _Progress()
        self._planner.caution = 1.0
        self._keep()
        self._first = self._kept

    def _go_back(self) -> None:
        self._kept.restore()
        for block in self._blocks:
            block.write(momentum=0.0)
        self._plan, self._state.is_checked = None, True

    def _read(self) -> Reading:
        most = (
            newton.most_rows(self._blocks[0]) if self._survey.is_lone else 8 * self._survey.examples
        )
        return self._reader.read(
            self._reader.latest(), stride=-(-(self._reader.source.batch or 1) // most)
        )

    def _check(self, plan: Plan) -> Decision:
        state, reading = self._state, self._read()
        rounding = PRECISION[self._blocks[0].dtype] * abs(state.accepted_loss)
        fall = state.accepted_loss - reading.loss
        if not -rounding <= fall < math.inf:
            return self._reject(plan, reading.loss)
        self._planner.accept(
            plan, self._curvature_along_move(fall) if fall > _RESOLVED * rounding else None
        )
        decision = Decision("accepted", plan, state.curvature, reading.loss)
        self._accept(reading)
        return decision

    def _curvature_along_move(self, fall: float) -> float | None:
        """Fits a parabola to the loss at both ends and its slope at the first, at no cost."""
        slope = length = 0.0
        for block, first, move in zip(
            self._blocks, self._state.first_gradient, self._state.move, strict=True
        ):
            step = block.middle(move)
            slope, length = slope + float(np.vdot(first, step)), length + float(np.vdot(move, step))
        return 2 * (slope - fall) / length if length > 0 else None

    def _reject(self, plan: Plan, loss: float) -> Decision:
        self._planner.reject(plan)
        self._go_back()
        return Decision("rejected", plan, self._state.curvature, loss)

    def _accept(self, reading: Reading) -> None:
        state, summed = self._state, self._reader.probe.is_summed
        if not state.updates:
            state.first_loss = reading.loss
            state.is_noisy = any(
                is_flat(slopes, reading, summed) for slopes in reading.slopes if slopes
            )
        state.accepted_loss, state.is_checked, self._plan = reading.loss, True, None
        self._keep()
        if state.is_noisy:
            return
        if not self._survey.is_lone:
            state.curvature = self._whiten(reading)
        elif (product := newton.refresh(self._blocks[0], reading, summed)) is not None:
            state.curvature = self._largest(product, math.prod(self._blocks[0].size), reading.kept)
        else:
            state.curvature = 1.0 if reading.kept == reading.examples else _MARGIN

    def _whiten(self, reading: Reading) -> float:
        source, model = self._reader.source, self._model
        chunks = source.sample.as_chunks(source.shares)
        objective = self._objective or Objective(model, chunks, seed=source.seed, team=source.team)
        objective.summed_over, self._objective = source.batch, objective
        # After a bad cycle, the sample may have missed the examples that make the loss sharp.
        sample = objective.chunks = (
            chunks if self._planner.caution > 1 else chunks.sample(_SAMPLE, source.seed)
        )

        def product(vector: Floats) -> Floats:
            self._reader.tally.charge(PRODUCT, objective.examples(sample))
            size = float(np.linalg.norm(vector)) or 1.0
            return size * objective.product(vector / size).astype(np.float64)

        factors = WhiteFactors(self._blocks, self._reader.probe.sites, model.trainable_weights)
        factors.refresh(reading, product, self._reader.probe.is_summed)
        largest = self._largest(factors.whitened(product), factors.size, 0.0)
        objective.chunks = source.sample.as_chunks([])
        return largest

    def _largest(self, operator: Operator, size: int, examples: float) -> float:
        start = np.random.default_rng(
            [self._reader.source.seed, self._state.updates]
        ).standard_normal(size)
        fewest, most = _PRODUCTS
        pair = largest_eigenpair(
            operator, start, tolerance=_TOLERANCE, max_products=most, min_products=fewest
        )
        self._reader.tally.charge(PRODUCT * pair.products, examples)
        return _MARGIN * pair.value if pair.value > 0 else 1.0
