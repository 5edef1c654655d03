"""One update of a whole model, as a pure function from gradients, weights and state."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends, clock, learning, limits, rule, sizes, stacks
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Advice, Clock, Tick
from tf_fractal.optimizer.learning import Known
from tf_fractal.optimizer.limits import Level, Limit
from tf_fractal.optimizer.records import joined, split
from tf_fractal.optimizer.settings import Settings
from tf_fractal.optimizer.stacks import Pair, Stack

_SAME_MARK = 0.01  # allows for weights that are kept in half precision


class StackState(NamedTuple):
    momentum: Pair  # in units of the gradient's level
    lag: Pair  # the weights' average, less the weights
    power: Tensor
    learnt: Known


class State(NamedTuple):
    clock: Tensor
    advice: Tensor
    level: Tensor
    step_size: Tensor
    mark: Tensor  # each variable's first entry, which shows whether others have set it since
    stacks: tuple[StackState, ...]


# The parts of the state that stack several fields, and those fields.
FIELDS = {
    "clock": Clock._fields,
    "advice": Advice._fields,
    "level": Level._fields,
} | learning.FIELDS


@dataclasses.dataclass(frozen=True)
class Update:
    """`decayed` holds places among the variables."""

    stacks: tuple[Stack, ...]
    dtype: str = "float32"
    decayed: frozenset[int] = frozenset()

    def first_state(self) -> State:
        def of(stack: Stack) -> StackState:
            count, _, outputs = stack.shape
            zeros = Pair(np.broadcast_to(0.0, stack.stored_shape), np.zeros((count, 1, outputs)))
            return StackState(zeros, zeros, np.zeros((count, 1, 1)), learning.first(stack))

        mark = np.zeros(len(self._marked) + 1)
        clock, advice, level, step_size = map(np.array, (Clock(), Advice(), Level(), 0.0))
        return State(clock, advice, level, step_size, mark, tuple(map(of, self.stacks)))

    def step(
        self,
        gradients: Sequence[Tensor | None],
        weights: Sequence[Tensor],
        state: State,
        earlier_updates: Any,
        multiplier: Tensor,
        weight_decay: Tensor | None = None,
        settings: Settings = Settings(),  # noqa: B008
    ) -> tuple[list[Tensor], State]:
        """A variable with no gradient counts as having one of zero, and stays where it is."""
        present = {place for place, gradient in enumerate(gradients) if gradient is not None}
        dense = [
            ops.zeros_like(w) if g is None else g for g, w in zip(gradients, weights, strict=True)
        ]
        packed, before = ([stack.pack(x) for stack in self.stacks] for x in (dense, weights))
        tick, later, advice = clock.tick(
            state.clock, state.advice, earlier_updates, self._count, settings
        )
        limit, level = limits.limit(packed, before, state.level, tick, settings)
        packed = [limits.limited(gradient, limit) for gradient in packed]
        momenta = [
            stack.loaded(own.momentum) for stack, own in zip(self.stacks, state.stacks, strict=True)
        ]
        known = [own.learnt for own in state.stacks]
        arguments = known, packed, momenta, before, joined((tick, limit)), settings
        known = backends.either(
            tick.sample > 0, lambda: backends.rarely_run(self._learn)(*arguments), lambda: known
        )
        step_size, moves, states = tick.rate * multiplier, [], []
        for index, (stack, own) in enumerate(zip(self.stacks, state.stacks, strict=True)):
            given = known[index], packed[index], momenta[index], before[index], own.power
            momentum, power, move = rule.step(*given, multiplier, tick, limit, settings)
            if weight_decay is not None:
                share = self._masked(stack, Pair(*[step_size * weight_decay] * 2), self.decayed)
                move = rule.with_weight_decay(move, before[index], share)
            if len(present) < len(weights):
                move = self._masked(stack, move, present)
            lag = rule.lag(stack.loaded(own.lag), move, tick)
            states.append(
                StackState(stack.stored(momentum), stack.stored(lag), power, known[index])
            )
            moves.append(move)
        moved = self._less(weights, moves)
        mark = self._mark(moved, step_size)
        return moved, State(later, advice, level, step_size, mark, tuple(states))

    def shifted(
        self, weights: Sequence[Tensor], stored: Sequence[Pair], mark: Tensor, sign: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Adds the lag times `sign`, unless others have set the weights. Also returns the mark."""
        lags = [stack.loaded(lag) for stack, lag in zip(self.stacks, stored, strict=True)]
        moved = self._less(weights, [Pair(*(-sign * x for x in lag)) for lag in lags])
        is_ours = ops.all(abs(self._mark(weights, sign) - mark) <= _SAME_MARK * abs(mark))
        for weight in moved:
            is_ours = is_ours & ops.all(ops.isfinite(weight))
        projected = {block.variable for block in self._blocks if block.is_projected}
        moved = [
            old if place in projected else ops.where(is_ours, new, old)
            for place, (new, old) in enumerate(zip(moved, weights, strict=True))
        ]
        return moved, ops.where(is_ours, self._mark(moved, sign), mark)

    def momentum(self, state: State, like: Sequence[Any]) -> dict[int, Tensor]:
        pairs = [
            stack.loaded(own.momentum) for stack, own in zip(self.stacks, state.stacks, strict=True)
        ]
        return stacks.unpack(
            self.stacks,
            [Pair(*(split(Level(), state.level).recent * x for x in pair)) for pair in pairs],
            like,
        )

    def _learn(
        self,
        known: list[Known],
        gradients: list[Pair],
        momenta: list[Pair],
        weights: list[Pair],
        moment: Tensor,
        settings: Settings,
    ) -> list[Known]:
        """`moment` stacks a `Tick` and a `Limit`, since a graph pays for each input of a branch."""
        tick, limit = split((Tick(*Tick._fields), Limit(*Limit._fields)), moment)
        learnt = list(map(learning.learnt_of, known))
        starts = backends.either(
            tick.sample < 2,
            lambda: sizes.first_look(self.stacks, weights, settings),
            lambda: [own.start for own in learnt],
        )
        directions = sum(
            map(sizes.directions_of, (x.facts for x in starts), (x.gains for x in learnt))
        )
        parts = zip(known, starts, gradients, momenta, weights, strict=True)
        return [learning.learn(*own, directions, tick, limit, settings) for own in parts]

    def _less(self, weights: Sequence[Tensor], moves: Sequence[Pair]) -> list[Tensor]:
        own = stacks.unpack(self.stacks, moves, weights)
        return [w - own[place] if place in own else w for place, w in enumerate(weights)]

    def _masked(self, stack: Stack, pair: Pair, places: Collection[int]) -> Pair:
        return Pair(
            *(x * mask for x, mask in zip(pair, stack.mask(places, self.dtype), strict=True))
        )

    def _mark(self, weights: Sequence[Tensor], scalar: Tensor) -> Tensor:
        entries = (weights[place][(0,) * len(weights[place].shape)] for place in self._marked)
        return ops.stack([0 * scalar, *entries])

    @property
    def _blocks(self) -> list[Any]:
        return [block for stack in self.stacks for block in stack.blocks]

    @property
    def _marked(self) -> list[int]:
        return [block.variable for block in self._blocks if not block.is_projected]

    @property
    def _count(self) -> int:
        return sum(math.prod(block.shape) for block in self._blocks)
