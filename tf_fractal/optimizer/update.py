"""Chains the stages into one update of a whole model: a pure function of arrays.

The state is a flat mapping of arrays, by variable and field.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends, clock, sampling, stages
from tf_fractal.optimizer.backends import Tensor, as_numbers, lerp, ops, scalar_ops
from tf_fractal.optimizer.buckets import (
    Blocks,
    Bucket,
    Layers,
    State,
    first_statistics,
    joined,
    key,
)
from tf_fractal.optimizer.clock import Clock, Run, Tick, TrainingPlan
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.reductions import cosine, length, total
from tf_fractal.optimizer.settings import Settings
from tf_fractal.optimizer.stages import Matrices, Weights
from tf_fractal.optimizer.state import AdamState, GradientScale, Inputs, Scalars, Statistics

# The arrays that hold a record's fields along their last axis.
RECORDS: dict[str, Any] = {
    "clock": Clock,
    "plan": TrainingPlan,
    "scale": GradientScale,
    "inputs": Inputs,
    "scalars": Scalars,
}
ON_HOST = ("clock", "plan")
_SAME_MARK = 0.01  # A change below this share does not count as setting the weights.


class _Model(NamedTuple):
    """What a layer's step takes from the other layers.

    Attributes:
        depth: The number of matrices.
        pretrained: The share of their entries that came trained.
        normalized: The number that are under a batch norm.
    """

    depth: int
    pretrained: Tensor
    normalized: Tensor


@dataclasses.dataclass(frozen=True)
class Update:
    """The rule for one model. Variables go by their places in the optimizer's list.

    Attributes:
        groups: The blocks of each bucket.
        run: What is known of the model and the run.
        dtype: The type of all the arithmetic.
        decayed: The variables that the user's `weight_decay` acts on.
    """

    groups: tuple[Blocks, ...]
    run: Run
    dtype: str = "float32"
    decayed: frozenset[int] = frozenset()

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """Every block, in the order of the variables."""
        return sorted(sum(self.groups, ()), key=lambda block: block.variable)

    def variable_fields(self) -> dict[str, int]:
        """Returns the keys of the arrays that have a variable's shape, with its place."""
        places: dict[str, int] = {}
        for block in self.blocks:
            fields = ["momentum", "lag"]
            if block.kind is Kind.VECTOR:
                fields.append("velocity")
            places |= {key(place, field): place for place in block.places for field in fields}
        return places

    def first_state(self, like: Sequence[Any]) -> dict[str, np.ndarray]:
        """Returns the state before any update, for variables of these shapes."""
        state = {name: np.array(RECORDS[name]()) for name in ("clock", "plan", "scale")}
        state["step_size"] = np.zeros(())
        state["skipped"] = np.zeros(())
        state["marks"] = np.zeros(len(self.blocks))
        for name, place in self.variable_fields().items():
            state[name] = np.broadcast_to(0.0, tuple(like[place].shape))
        for block in self.blocks:
            for field, value in first_statistics(block).items():
                state[key(block.variable, field)] = value
        return state

    def step(
        self,
        gradients: Sequence[Tensor | None],
        weights: Sequence[Tensor],
        state: State,
        earlier_updates: Any,
        multiplier: Tensor,
        weight_decay: float | None = None,
        settings: Settings = Settings(),  # noqa: B008
    ) -> tuple[dict[int, Tensor], dict[str, Tensor]]:
        """Returns the variables that move, by place, and the parts of the state that change.

        A variable with no gradient counts as having one of zero, and stays where it is.
        """
        before = Clock(*scalar_ops.unstack(state["clock"]))
        plan = TrainingPlan(*scalar_ops.unstack(state["plan"]))
        now = clock.tick(before, plan, earlier_updates, self.run, settings)
        pairs = zip(gradients, weights, strict=True)
        dense = [ops.zeros_like(w) if gradient is None else gradient for gradient, w in pairs]
        packed = [bucket.pack(dense) for bucket in self._buckets]
        clipped = stages.clip(packed, GradientScale(*ops.unstack(state["scale"])), now, settings)

        steps, changes, window = self._steps(clipped, weights, state, now, settings)
        steps = {place: steps[place] for place in sorted(steps) if gradients[place] is not None}
        counted = as_numbers(clipped.is_finite, multiplier)
        multiplier = multiplier * counted
        if weight_decay is not None:
            steps = self._with_weight_decay(steps, weights, now.rate * weight_decay)
        moves = backends.scale_all(list(steps.values()), multiplier)
        moved = backends.add_all([weights[place] for place in steps], moves, sign=-1)
        lags = [key(place, "lag") for place in steps]
        new_lags = stages.average([state[name] for name in lags], moves, window)
        changes |= dict(zip(lags, new_lags, strict=True))

        # The age stays 0 until the first finite gradient.
        has_begun = backends.read_if_age_is_zero(before.age, lambda: counted, 1.0)
        after, plan = clock.advanced(now, before, plan, has_begun)
        by_place = dict(zip(steps, moved, strict=True))
        return by_place, changes | {
            "clock": scalar_ops.stack(after),
            "plan": scalar_ops.stack(plan),
            "scale": ops.stack(clipped.scale),
            "step_size": now.rate * multiplier,
            "skipped": state["skipped"] + (1 - counted),
            "marks": self._marks([by_place.get(at, w) for at, w in enumerate(weights)]),
        }

    def shifted(
        self, weights: Sequence[Tensor], state: State, sign: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Returns the weights plus `sign` times their lag, and the marks of those.

        Weights that were set by others since the last update stay, as do entries that are 0.
        """
        marks = state["marks"]
        is_free = backends.constant([not block.is_projected for block in self.blocks], self.dtype)
        present = self._marks(weights)
        change = is_free * abs(ops.sign(present)) * abs(present - marks)
        is_ours = ops.all(change <= _SAME_MARK * abs(marks))
        moved = list(weights)
        for block in self.blocks:
            for place in () if block.is_projected else block.places:
                value = weights[place]
                shifted = value + sign * state[key(place, "lag")]
                moved[place] = ops.where(is_ours & (abs(value) > 0), shifted, value)
        return moved, ops.where(is_ours, self._marks(moved), marks)

    @functools.cached_property
    def _buckets(self) -> list[Bucket]:
        return [Bucket(blocks, self.dtype) for blocks in self.groups]

    def _steps(
        self,
        clipped: stages.Clipped,
        weights: Sequence[Tensor],
        state: State,
        now: Tick,
        settings: Settings,
    ) -> tuple[dict[int, Tensor], dict[str, Tensor], Tensor]:
        """Returns each variable's step, the changes of state, and the window of the average."""
        # A gradient that is not finite gets no share in the running means.
        counted = as_numbers(clipped.is_finite, clipped.conversion)
        now = now._replace(
            momentum_share=counted * now.momentum_share,
            velocity_share=counted * now.velocity_share,
        )
        matrices = {}
        vectors = {}
        for bucket, gradient in zip(self._buckets, clipped.gradients, strict=True):
            momentum = bucket.pack_field(state, "momentum") * clipped.conversion
            if bucket.kind is Kind.VECTOR:
                vectors[bucket] = gradient, momentum
            else:
                packed = Weights.of(bucket.pack(weights), bucket.layers, now)
                matrices[bucket] = Matrices(packed.kept(gradient), momentum, packed)

        changes = sampling.sample_if_due(matrices, state, clipped.is_finite, now, settings)
        state = {**state, **changes}
        known = {bucket: bucket.load_statistics(state, with_sketches=False) for bucket in matrices}
        model = _whole_model(known, 0 * counted)

        steps: dict[int, Tensor] = {}
        for bucket, own in matrices.items():
            old = known[bucket].scalars
            old = old._replace(power=old.power * clipped.conversion**2)
            statistics = known[bucket]._replace(scalars=old)
            step, new = _matrix_step(own, statistics, bucket.layers, model, now, settings)
            scalars = ops.where(clipped.is_finite, joined(new), joined(old))
            momentum = lerp(own.momentum, own.gradient, now.momentum_share)
            changes |= bucket.store(state, "scalars", scalars)
            changes |= bucket.unpack_field(state, "momentum", momentum)
            steps |= bucket.unpack(ops.where(clipped.is_finite, step, 0.0), weights)

        rate = now.rate * settings.vector_scale * settings.pretrained_scale**model.pretrained
        for bucket, (gradient, momentum) in vectors.items():
            velocity = bucket.pack_field(state, "velocity") * clipped.conversion**2
            before = AdamState(momentum, velocity, bucket.load(state, "gain"))
            direction, after = stages.adam(gradient, before, bucket.layers, now, settings)
            gain = ops.where(clipped.is_finite, after.gain, before.gain)
            changes |= bucket.store(state, "gain", gain)
            changes |= bucket.unpack_field(state, "momentum", after.momentum)
            changes |= bucket.unpack_field(state, "velocity", after.velocity)
            steps |= bucket.unpack(rate * direction, weights)

        has_norm = ops.sign(model.normalized)
        return steps, changes, has_norm * now.batch_norm_window + (1 - has_norm) * now.window

    def _with_weight_decay(
        self, steps: dict[int, Tensor], weights: Sequence[Tensor], share: Tensor
    ) -> dict[int, Tensor]:
        """Adds the user's decay. A bias may hold the targets' offset, so it counts as at most 1."""
        biases = {block.bias for block in self.blocks}
        steps = dict(steps)
        for place in sorted(self.decayed & steps.keys()):
            value = weights[place]
            if place in biases:
                value = ops.clip(value, -1.0, 1.0)
            steps[place] = steps[place] + share * value
        return steps

    def _marks(self, weights: Sequence[Tensor]) -> Tensor:
        """Returns each block's first entry, which shows whether others have set it."""
        return ops.stack(
            [weights[block.variable][(0,) * len(block.shape)] for block in self.blocks]
        )


def _matrix_step(
    matrices: Matrices,
    statistics: Statistics,
    layers: Layers,
    model: _Model,
    now: Tick,
    settings: Settings,
) -> tuple[Tensor, Scalars]:
    """Runs stages 2 to 7. Returns what to subtract from the weights, and the new scalars."""
    gradient, momentum, weights = matrices
    inputs, left, right, scalars = statistics

    present = stages.standardize(gradient, inputs)
    past = stages.standardize(momentum, inputs)
    nesterov = lerp(present, past, (1 - now.momentum_share) ** 2)
    direction = stages.whiten(nesterov, left, right)

    agreement = cosine(present, past)
    power = length(direction) ** 2 / (layers.left.size * layers.right.size)
    radial_sign = ops.sign(total(gradient * weights.values))
    scalars = scalars._replace(
        power=lerp(scalars.power, power, now.momentum_share),
        gain=stages.next_gain(scalars.gain, agreement, now, settings),
        agreement=lerp(scalars.agreement, agreement, 1 - settings.beta_2),
        radial_sign=lerp(scalars.radial_sign, radial_sign, 1 - settings.beta_1),
    )

    normalized = stages.is_normalized(scalars)
    first_rms = stages.floored_rms(scalars, layers)
    pretrained_factor = settings.pretrained_scale ** (scalars.pretrained / (1 + normalized))
    rate = now.rate * scalars.gain * pretrained_factor
    batch_norm_factor = settings.normalized_scale ** (normalized * (1 - model.pretrained))
    relative_step = rate * batch_norm_factor * model.depth**-settings.depth_power
    # Under a batch norm a change of scale would only outdate Keras's lagging statistics.
    scaling_rate = rate * (1 - normalized)
    rescale_rate = settings.rescale_rate * scalar_ops.exp(-now.updates / settings.rescale_steps)

    step = stages.size(direction, weights, inputs, scalars, relative_step, layers)
    step = stages.bound(step, weights, first_rms, rate, layers, settings)
    step = stages.decay(step, weights, scalars, scaling_rate * now.decay, layers)
    step = stages.unstandardize(step, weights, inputs, first_rms, layers)
    step = stages.rescale(step, weights, scalars, agreement, scaling_rate * rescale_rate)
    return step, scalars


def _whole_model(known: dict[Bucket, Statistics], zero: Tensor) -> _Model:
    blocks = [block for bucket in known for block in bucket.blocks]
    entries = sum(math.prod(block.shape) for block in blocks)
    pretrained = normalized = zero
    for bucket, statistics in known.items():
        sizes = bucket.layers.inputs * bucket.layers.right.size
        pretrained = pretrained + ops.sum(statistics.scalars.pretrained * sizes) / entries
        normalized = normalized + ops.sum(stages.is_normalized(statistics.scalars))
    return _Model(len(blocks), pretrained, normalized)
