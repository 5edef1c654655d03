"""One update, as a pure function from gradients, weights and state to weights and state."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from tf_fractal.optimizer import clock, factors, learning, sizes
from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import TINY, Pair, Stack, State, Tensor, inner, joined, total

VECTOR_SIZE = 0.3  # how far an entry that is in no block moves, at a rate of 1
DEAD = 1e-10  # of the usual squared gradient; the dead channels of a trained model stay dead


class Whole(NamedTuple):
    """All of the optimizer's state."""

    shared: State
    stacks: list[State]


@dataclasses.dataclass(frozen=True)
class Rule:
    """`loose` and `decayed` are places among the variables; the loose ones are in no stack."""

    stacks: Sequence[Stack]
    loose: Sequence[int]
    shapes: Sequence[tuple[int, ...]]
    dtype: str
    decayed: frozenset[int] = frozenset()

    def initial_state(self) -> Whole:
        shared = clock.initial_state()
        if self.loose:
            flat = np.zeros(sum(math.prod(self.shapes[index]) for index in self.loose))
            shared |= dict.fromkeys(("momentum", "power", "average"), flat)
        return Whole(shared, [learning.initial_state(stack) for stack in self.stacks])

    def step(
        self,
        gradients: Sequence[Tensor | None],
        weights: Sequence[Tensor],
        state: Whole,
        multiplier: Tensor,
        decay: Tensor | None = None,
    ) -> tuple[list[Tensor], Whole]:
        """A variable with no gradient counts as having one of zero, and stays where it is."""
        present = {index for index, gradient in enumerate(gradients) if gradient is not None}
        dense = [gradients[i] if i in present else ops.zeros_like(w) for i, w in enumerate(weights)]
        packed = [stack.pack(dense) for stack in self.stacks]
        powers = sum((ops.sum(own["power"]) for own in state.stacks), multiplier)
        times = {name: state.shared[name] for name in clock.initial_state()}
        now = clock.read(times, multiplier, powers, self._depth())
        weights, times, stacks = ops.cond(
            now["learns"] > 0,
            lambda: self._learn(packed, weights, present, times, state.stacks, now),
            lambda: (list(weights), times, state.stacks),
        )
        shared = clock.advance(times)
        moves: dict[int, Tensor] = {}
        rates = now["rate"], now["fresh"], now["fresh_power"]
        for place, (stack, gradient) in enumerate(zip(self.stacks, packed, strict=True)):
            own = stacks[place]
            new, move = _stack_step(own, gradient, *rates)
            # Sampled as rarely as the statistics, it would catch one side of every swing.
            before = stack.pack(weights)
            for name, value in zip(("average", "bias_average"), before, strict=True):
                new[name] = own[name] + now["averaging"] * (value - own[name])
            if decay is not None:
                move = self._with_decay(stack, move, before, now["rate"] * decay)
            first_row = move.kernel[:, :1]
            if len(present) < len(weights):
                first_row = first_row * stack.mask(present).kernel
            stacks[place] = own | new | {"first_row": own["first_row"] - first_row}
            moves |= stack.unpack(move, weights)
        if self.loose:
            own = {name: state.shared[name] for name in ("momentum", "power", "average")}
            flat = self._flat(dense), self._flat(weights)
            new, move = _loose_step(own, *flat, times["is_trained"], now)
            shared, moves = shared | new, moves | self._unflat(move)
            for index in self.decayed.intersection(self.loose) if decay is not None else ():
                moves[index] = moves[index] + now["rate"] * decay * weights[index]
        moved = [w - moves[i] if i in present else w for i, w in enumerate(weights)]
        return moved, Whole(shared, list(stacks))

    def unpack(self, state: Whole, name: str, like: Sequence[Any]) -> dict[int, Tensor]:
        """Returns the "momentum" or the "average" of each variable."""
        values = self._unflat(state.shared[name]) if self.loose else {}
        for stack, own in zip(self.stacks, state.stacks, strict=True):
            values |= stack.unpack(learning.pair(own, name), like)
        return values

    def _learn(
        self,
        gradients: list[Pair],
        weights: Sequence[Tensor],
        present: set[int],
        times: State,
        states: list[State],
        now: State,
    ) -> tuple[list[Tensor], State, list[State]]:
        given, moved, stacks = clock.for_learning(times, now, self._depth()), list(weights), []
        report = ops.zeros(len(learning.REPORT), self.dtype)
        # TensorFlow would copy and optimise `learn` for each call that passes it a constant.
        for stack, own, gradient in zip(self.stacks, states, gradients, strict=True):
            before = stack.pack(weights)
            own, after, found = learning.learn(
                stack.traits() * now["learns"], own, gradient, before, given
            )
            if len(present) < len(weights):
                is_present = stack.mask(present).kernel > 0
                own["first_row"] = ops.where(is_present, own["first_row"], before.kernel[:, :1])
            for index, value in stack.unpack(after, weights).items():
                moved[index] = value if index in present else moved[index]
            stacks.append(own)
            report = ops.maximum(report, found)
        found = dict(zip(learning.REPORT, ops.unstack(report), strict=True))
        return moved, clock.after_learning(times, found), stacks

    def _with_decay(self, stack: Stack, move: Pair, weights: Pair, share: Tensor) -> Pair:
        (kernel, bias), mask = weights, stack.mask(self.decayed)
        # A bias that holds the targets' offset decays no faster than one of size 1.
        bias = ops.clip(bias, -1.0, 1.0) * mask.bias
        return Pair(move.kernel + kernel * (share * mask.kernel), move.bias + share * bias)

    def _depth(self) -> Tensor:
        return ops.convert_to_tensor(sum(len(s.blocks) for s in self.stacks) or 1, self.dtype)

    def _flat(self, values: Sequence[Tensor]) -> Tensor:
        return joined([ops.reshape(values[index], (-1,)) for index in self.loose])

    def _unflat(self, flat: Tensor) -> dict[int, Tensor]:
        ends = np.cumsum([math.prod(self.shapes[index]) for index in self.loose]).tolist()
        parts = zip(self.loose, [0, *ends], ends, strict=False)
        return {index: ops.reshape(flat[a:b], self.shapes[index]) for index, a, b in parts}


@shared_trace
def _stack_step(
    state: State, gradient: Pair, rate: Tensor, fresh: Tensor, fresh_power: Tensor
) -> tuple[State, Pair]:
    """Nesterov's momentum, times both factors, over its own recent length."""
    old = learning.pair(state, "momentum")
    changes = [fresh * (g - m) for g, m in zip(gradient, old, strict=True)]
    momentum = Pair(*(m + change for m, change in zip(old, changes, strict=True)))
    ahead = Pair(*(m + (1 - fresh) * change for m, change in zip(momentum, changes, strict=True)))
    new = {"momentum": momentum.kernel, "bias_momentum": momentum.bias}
    if "squares" in state:
        # Each pair of axes also gets a scale of its own, which calms one that starts to swing.
        turned = factors.to_axes(state, factors.standardise(state, ahead))
        new["squares"] = state["squares"] + fresh_power * (turned * turned - state["squares"])
        total_squares = total(new["squares"])
        even = turned * ops.rsqrt(new["squares"] + (state["floor"] * total_squares + TINY))
        white, power = factors.from_axes(state, even), total(even * even)
        power = power + (total_squares - total_squares)  # An overflow must show.
    else:
        standard = factors.standardise(state, factors.even_outputs(state, ahead))
        white = factors.decorrelate(state, standard)
        power = inner(standard, white)
    power = ops.maximum(state["power"] + fresh_power * (power - state["power"]), 0.1 * power)
    move = factors.to_weights(state, white, rate * state["pace"] / ops.sqrt(power + TINY))
    return new | {"power": power}, move


@shared_trace
def _loose_step(
    state: State, gradient: Tensor, weights: Tensor, is_trained: Tensor, now: State
) -> tuple[State, Tensor]:
    """Each entry moves by its momentum over its gradient's recent size."""
    is_sound = ops.isfinite(state["power"] + state["average"])
    old = {name: ops.where(is_sound, x, 0.0) for name, x in state.items()}
    momentum = old["momentum"] + now["fresh"] * (gradient - old["momentum"])
    power = old["power"] + now["fresh_power"] * (gradient * gradient - old["power"])
    floor = DEAD * ops.mean(power) + TINY
    size = VECTOR_SIZE * now["rate"] * (1 - (1 - sizes.TRAINED_SIZE) * is_trained)
    move = size * (momentum + now["fresh"] * (gradient - momentum)) / ops.sqrt(power + floor)
    average = old["average"] + now["averaging"] * (weights - old["average"])
    return {"momentum": momentum, "power": power, "average": average}, move
