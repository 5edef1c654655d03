"""One update of a whole model, as a pure function of arrays.

`Update.step` packs the gradients into buckets, clips them, samples them if that is due, computes
each bucket's step, and averages the weights. It returns new arrays, and assigns no variable.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tf_fractal.optimizer import backends, bucket_steps, clock, sampling, stages
from tf_fractal.optimizer.backends import Tensor, ops, scalar_ops
from tf_fractal.optimizer.buckets import Blocks, Bucket
from tf_fractal.optimizer.clock import Clock, Run, Tick, TrainingPlan
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.matrices import Matrices, Weights
from tf_fractal.optimizer.settings import Settings
from tf_fractal.optimizer.state import GradientScale, State, initial_statistics, state_key

_DEFAULT_SETTINGS = Settings()
_MARK_TOLERANCE = 0.01  # A smaller relative change does not count as setting the weights.


@dataclasses.dataclass(frozen=True)
class Update:
    """Applies the rule to one model, whose variables it knows by their indices.

    It is hashable, so that models of one shape can share a compiled step.

    Attributes:
        groups: The blocks of each bucket.
        run: What is known of the model and the run.
        dtype: The dtype of all the arithmetic.
        decayed: The indices of the variables on which the user's `weight_decay` acts.
    """

    groups: tuple[Blocks, ...]
    run: Run
    dtype: str = "float32"
    decayed: frozenset[int] = frozenset()

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """All blocks, in the order of their variables."""
        return sorted(itertools.chain(*self.groups), key=lambda block: block.variable)

    @functools.cached_property
    def _buckets(self) -> list[Bucket]:
        return [Bucket(blocks, self.dtype) for blocks in self.groups]

    def variable_shaped_keys(self) -> dict[str, int]:
        """Returns the key of each array that has a variable's shape, with that variable's index."""
        indices: dict[str, int] = {}
        for block in self.blocks:
            fields = ["momentum", "lag"]
            if block.kind is Kind.VECTOR:
                fields.append("velocity")
            for index, field in itertools.product(block.indices, fields):
                indices[state_key(index, field)] = index
        return indices

    def initial_state(self, variables: Sequence[Any]) -> dict[str, np.ndarray]:
        """Returns the state before any update, for variables of these shapes."""
        state = {
            "clock": np.array(Clock()),
            "plan": np.array(TrainingPlan()),
            "scale": np.array(GradientScale()),
            "step_size": np.zeros(()),
            "skipped": np.zeros(()),  # It counts the gradients that were not finite.
            "marks": np.zeros(len(self.blocks)),
        }
        for key, index in self.variable_shaped_keys().items():
            # Broadcast zeros take no memory, however large the variable is.
            state[key] = np.broadcast_to(0.0, tuple(variables[index].shape))
        for block in self.blocks:
            for field, value in initial_statistics(block).items():
                state[state_key(block.variable, field)] = value
        return state

    def step(
        self,
        gradients: Sequence[Tensor | None],
        weights: Sequence[Tensor],
        state: State,
        earlier_updates: Any,
        multiplier: Tensor,
        weight_decay: float | None = None,
        settings: Settings = _DEFAULT_SETTINGS,
    ) -> tuple[dict[int, Tensor], dict[str, Tensor]]:
        """Computes one update.

        Args:
            gradients: Each variable's gradient. None counts as 0, and that variable does not move.
            weights: Each variable's value.
            state: The state, with the keys of `initial_state`.
            earlier_updates: Keras's count of updates, which is read only while the age is 0.
            multiplier: A factor on the whole step, which is the user's `learning_rate`.
            weight_decay: The user's weight decay, which is added to the rule's own.
            settings: The rule's constants.

        Returns:
            The new values of the variables that move, by index, and the new arrays of the state.
        """
        old_clock = Clock(*scalar_ops.unstack(state["clock"]))
        plan = TrainingPlan(*scalar_ops.unstack(state["plan"]))
        now = clock.tick(old_clock, plan, earlier_updates, self.run, settings)

        scale = GradientScale(*ops.unstack(state["scale"]))
        clipped = stages.clip(self._pack_gradients(gradients, weights), scale, now, settings)
        is_finite = backends.indicator(clipped.is_finite, like=multiplier)
        multiplier = multiplier * is_finite

        steps, changes, window = self._steps(clipped, weights, state, now, settings)
        steps = {index: steps[index] for index in sorted(steps) if gradients[index] is not None}
        if weight_decay is not None:
            steps = self._add_weight_decay(steps, weights, now.rate * weight_decay)
        scaled_steps = backends.scale_all(list(steps.values()), multiplier)
        new_values = backends.subtract_all([weights[index] for index in steps], scaled_steps)
        moved = dict(zip(steps, new_values, strict=True))

        lag_keys = [state_key(index, "lag") for index in steps]
        lags = stages.average([state[key] for key in lag_keys], scaled_steps, window)
        changes.update(zip(lag_keys, lags, strict=True))

        # The age stays 0 until the first finite gradient.
        has_begun = backends.read_if_age_is_zero(old_clock.age, lambda: is_finite, 1.0)
        new_clock, plan = clock.advance(now, old_clock, plan, has_begun)
        new_weights = [moved.get(index, old) for index, old in enumerate(weights)]
        changes.update(
            clock=scalar_ops.stack(new_clock),
            plan=scalar_ops.stack(plan),
            scale=ops.stack(clipped.scale),
            step_size=now.rate * multiplier,
            skipped=state["skipped"] + (1 - is_finite),
            marks=self._marks(new_weights),
        )
        return moved, changes

    def add_lags(
        self, weights: Sequence[Tensor], state: State, sign: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Turns the training weights into their average, or the average back into them.

        Nothing changes if other code has set the weights since the last update. Entries that are 0
        stay 0, since they may have been pruned.

        Args:
            weights: Each variable's value.
            state: The state, which holds each variable's lag.
            sign: 1 to add the lags, which gives the average, or -1 to subtract them.

        Returns:
            Each variable's new value, and the state's new "marks".
        """
        is_untouched = self._is_untouched(weights, state["marks"])
        shifted = list(weights)
        for block in self.blocks:
            if block.is_projected:
                continue
            for index in block.indices:
                value = weights[index]
                new_value = value + sign * state[state_key(index, "lag")]
                shifted[index] = ops.where(is_untouched & (abs(value) > 0), new_value, value)
        return shifted, ops.where(is_untouched, self._marks(shifted), state["marks"])

    def _pack_gradients(
        self, gradients: Sequence[Tensor | None], weights: Sequence[Tensor]
    ) -> list[Tensor]:
        """Returns each bucket's gradient, with zeros for a variable that has none."""
        filled = [
            ops.zeros_like(weight) if gradient is None else gradient
            for gradient, weight in zip(gradients, weights, strict=True)
        ]
        return [bucket.pack(filled) for bucket in self._buckets]

    def _steps(
        self,
        clipped: stages.Clipped,
        weights: Sequence[Tensor],
        state: State,
        now: Tick,
        settings: Settings,
    ) -> tuple[dict[int, Tensor], dict[str, Tensor], Tensor]:
        """Returns each variable's step, the changes to the state, and the window of the average."""
        # A gradient that is not finite gets no share in the running means.
        is_finite = backends.indicator(clipped.is_finite, like=clipped.conversion)
        now = now._replace(
            momentum_share=is_finite * now.momentum_share,
            velocity_share=is_finite * now.velocity_share,
        )
        gradients = dict(zip(self._buckets, clipped.gradients, strict=True))
        matrices = {}
        for bucket, gradient in gradients.items():
            if bucket.kind is not Kind.VECTOR:
                momentum = bucket.pack_field(state, "momentum") * clipped.conversion
                packed = Weights.of(bucket.pack(weights), bucket.shapes, now)
                matrices[bucket] = Matrices(packed.mask(gradient), momentum, packed)

        changes = sampling.sample_if_due(matrices, state, clipped.is_finite, now, settings)
        state = {**state, **changes}
        statistics = {
            bucket: bucket.stack_statistics(state, with_sketches=False) for bucket in matrices
        }
        model = bucket_steps.ModelSummary.of(statistics, zero=0 * is_finite)
        context = bucket_steps.Context(state, clipped, model, now, settings)

        steps: dict[int, Tensor] = {}
        for bucket, gradient in gradients.items():
            if bucket.kind is Kind.VECTOR:
                step, bucket_changes = bucket_steps.vector_step(bucket, gradient, context)
            else:
                step, bucket_changes = bucket_steps.matrix_step(
                    bucket, matrices[bucket], statistics[bucket], context
                )
            steps |= bucket.unpack(step, like=weights)
            changes |= bucket_changes

        has_batch_norm = ops.sign(model.normalized)
        window = has_batch_norm * now.batch_norm_window + (1 - has_batch_norm) * now.window
        return steps, changes, window

    def _add_weight_decay(
        self, steps: dict[int, Tensor], weights: Sequence[Tensor], share: Tensor
    ) -> dict[int, Tensor]:
        """Returns the steps plus the user's weight decay, which is this share of each weight."""
        biases = {block.bias for block in self.blocks}
        steps = dict(steps)
        for index in sorted(self.decayed & steps.keys()):
            value = weights[index]
            if index in biases:  # A large bias may hold the targets' offset.
                value = ops.clip(value, -1.0, 1.0)
            steps[index] = steps[index] + share * value
        return steps

    def _marks(self, weights: Sequence[Tensor]) -> Tensor:
        """Returns each block's first entry, a cheap fingerprint of the weights."""
        first_entries = []
        for block in self.blocks:
            origin = (0,) * len(block.shape)
            first_entries.append(weights[block.variable][origin])
        return ops.stack(first_entries)

    def _is_untouched(self, weights: Sequence[Tensor], marks: Tensor) -> Tensor:
        """Returns whether the weights still have these marks, apart from projection and pruning."""
        is_unprojected = [not block.is_projected for block in self.blocks]
        present = self._marks(weights)
        is_compared = backends.constant(is_unprojected, self.dtype) * abs(ops.sign(present))
        change = is_compared * abs(present - marks)
        return ops.all(change <= _MARK_TOLERANCE * abs(marks))
