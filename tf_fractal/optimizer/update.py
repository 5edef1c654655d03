"""One update of a whole model, as a pure function from gradients, weights and state."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from operator import mul, sub
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends, clock, learning, limits, rule, sizes, stacks, windows
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Advice, Clock, Tick
from tf_fractal.optimizer.layouts import Block
from tf_fractal.optimizer.learning import Known, Learnt
from tf_fractal.optimizer.limits import Level, Limit
from tf_fractal.optimizer.matrices import Numbers, Pair, both, each
from tf_fractal.optimizer.records import joined, leaves, split, types_of
from tf_fractal.optimizer.settings import Settings
from tf_fractal.optimizer.stacks import Shelf

_SAME_MARK = 0.01  # allows for weights that are kept in half precision


class ShelfState(NamedTuple):
    momentum: Pair  # in units of the gradient's level
    lag: Pair  # the weights' average, less the weights
    power: Numbers
    learnt: Known


class State(NamedTuple):
    clock: Tensor
    advice: Tensor
    level: Tensor
    step_size: Tensor
    mark: Tensor  # each block's first entry, which shows whether others have set it since
    shelves: tuple[ShelfState, ...]
    ranks: tuple[Tensor, ...]  # of the rows of each huge table


# The parts of the state that stack several fields, and those fields.
FIELDS = {
    "clock": Clock._fields,
    "advice": Advice._fields,
    "level": Level._fields,
    **learning.FIELDS,
}


@dataclasses.dataclass(frozen=True)
class Update:
    """`decayed` holds places among the variables."""

    shelves: tuple[Shelf, ...]
    dtype: str = "float32"
    decayed: frozenset[int] = frozenset()

    @property
    def blocks(self) -> list[Block]:
        return [block for shelf in self.shelves for block in shelf.blocks]

    @property
    def tables(self) -> list[Block]:
        """Those that are seen through a window."""
        return [block for block in self.blocks if block.whole_rows]

    def first_state(self) -> State:
        def of(shelf: Shelf) -> ShelfState:
            count, _, outputs = shelf.shape
            kernel = [np.broadcast_to(0.0, stack.stored_shape) for stack in shelf.stacks]
            zeros = Pair(kernel, np.zeros((count, 1, outputs)))
            return ShelfState(zeros, zeros, np.zeros((count, 1, 1)), learning.first(shelf))

        clock, advice, level, step_size = map(np.array, (Clock(), Advice(), Level(), 0.0))
        mark = np.zeros(len(self.blocks))
        ranks = tuple(np.broadcast_to(0.0, (table.whole_rows, 1)) for table in self.tables)
        return State(clock, advice, level, step_size, mark, tuple(map(of, self.shelves)), ranks)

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
        seen = {
            table.variable: windows.moved(table, dense[table.variable], ranks)
            for table, ranks in zip(self.tables, state.ranks, strict=True)
        }
        rows = {place: window.rows for place, window in seen.items()}
        shown = _within(rows, dense), _within(rows, weights)
        packed, before = ([shelf.pack(x) for shelf in self.shelves] for x in shown)
        now, advice = split(Clock(), state.clock), split(Advice(), state.advice)
        tick, now, later = clock.tick(now, advice, earlier_updates, settings)
        limit, level = limits.limit(packed, before, split(Level(), state.level), tick, settings)
        momenta, known = self._momenta(state, seen), [x.learnt for x in state.shelves]
        arguments = known, packed, momenta, before, joined((tick, advice, limit)), settings
        known = backends.either(
            tick.sample > 0, lambda: backends.rarely_run(self._learn)(*arguments), lambda: known
        )
        learnt, after, states = list(map(learning.learnt_of, known)), [], []
        step_size, averaging = tick.rate * multiplier, rule.averaging(learnt, tick)
        for index, (shelf, own) in enumerate(zip(self.shelves, state.shelves, strict=True)):
            given = known[index], learnt[index], packed[index], momenta[index], before[index]
            momentum, power, move = rule.step(*given, own.power, multiplier, tick, limit, settings)
            if weight_decay is not None:
                shares = (step_size * weight_decay * x for x in self._among(shelf, self.decayed))
                move = rule.with_weight_decay(move, before[index], *shares)
            if len(present) < len(weights):
                of_kernel, of_bias = self._among(shelf, present)
                move = Pair(each(mul, move.kernel, of_kernel), move.bias * of_bias)
            lag = rule.lag(shelf.loaded(own.lag, seen), move, averaging)
            states.append(
                ShelfState(shelf.stored(momentum), shelf.stored(lag), power, known[index])
            )
            after.append(both(sub, before[index], move))
        moved = stacks.unpack(self.shelves, after, weights)
        for place in sorted(rows):  # Rows outside a window only decay.
            share = multiplier * self._own_decay(place, learnt, tick, settings)
            if weight_decay is not None and place in self.decayed:
                share = share + step_size * weight_decay
            moved[place] = backends.with_rows(
                (1 - share) * weights[place], rows[place], moved[place]
            )
        shared = joined(now), joined(later), joined(level)
        ranks = tuple(window.ranks for window in seen.values())
        state = State(*shared, step_size, _firsts(after), tuple(states), ranks)
        return [moved.get(i, x) if i in present else x for i, x in enumerate(weights)], state

    def shifted(
        self, weights: Sequence[Tensor], state: State, sign: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Adds the lag times `sign`, unless others have set the weights. Also returns the mark."""
        lags = [x.loaded(own.lag) for x, own in zip(self.shelves, state.shelves, strict=True)]
        pairs, blocks, mark = zip(self.tables, state.ranks, strict=True), self.blocks, state.mark
        rows = {table.variable: windows.rows_in(table, ranks) for table, ranks in pairs}
        shown, moved = _within(rows, weights), list(weights)
        firsts = ops.stack([shown[x.variable][(0,) * len(x.shape)] for x in blocks])
        is_free = backends.constant([not block.is_projected for block in blocks], mark.dtype)
        is_ours = ops.all(is_free * abs(firsts - mark) <= _SAME_MARK * abs(mark))
        is_ours = is_ours & ops.isfinite(sum(map(ops.sum, leaves(lags))))
        shifts = stacks.unpack(self.shelves, lags, weights)
        for place in sorted(shifts.keys() - {x.variable for x in blocks if x.is_projected}):
            new = ops.where(is_ours, shown[place] + sign * shifts[place], shown[place])
            is_part = place in rows
            moved[place] = backends.with_rows(moved[place], rows[place], new) if is_part else new
        return moved, ops.where(is_ours, firsts + sign * _firsts(lags), mark)

    def momentum(self, state: State, like: Sequence[Any]) -> dict[int, Tensor]:
        unit = split(Level(), state.level).recent
        pairs = [both(lambda x: unit * x, x) for x in self._momenta(state, {})]
        return stacks.unpack(self.shelves, pairs, like)

    def _learn(
        self,
        known: list[Known],
        gradients: list[Pair],
        momenta: list[Pair],
        weights: list[Pair],
        moment: Tensor,
        settings: Settings,
    ) -> list[Known]:
        """`moment` stacks three records, since a graph pays for each input of a branch."""
        tick, advice, limit = split(tuple(map(types_of, (Tick, Advice, Limit))), moment)
        now = clock.sample(tick, advice, sum(math.prod(x.shape) for x in self.blocks), settings)
        weights = [both(lambda x: ops.where(ops.isfinite(x), x, 0.0), pair) for pair in weights]
        learnt = list(map(learning.learnt_of, known))
        starts = backends.either(
            now.number < 2,
            lambda: sizes.first_look(self.shelves, weights, settings),
            lambda: [own.start for own in learnt],
        )
        learnt = [own._replace(start=start) for own, start in zip(learnt, starts, strict=True)]
        directions = sum(sizes.directions_of(own.start.facts, own.gains) for own in learnt)
        parts = zip(known, learnt, gradients, momenta, weights, strict=True)
        return [learning.learn(*own, directions, now, limit, settings) for own in parts]

    def _own_decay(
        self, place: int, learnt: list[Learnt], tick: Tick, settings: Settings
    ) -> Tensor:
        (decay,) = (
            own.paces.decay[index]
            for shelf, own in zip(self.shelves, learnt, strict=True)
            for index, block in enumerate(shelf.blocks)
            if block.variable == place
        )
        return ops.minimum(tick.rate * decay, settings.largest_share)

    def _momenta(self, state: State, seen: Mapping[int, windows.Window]) -> list[Pair]:
        pairs = zip(self.shelves, state.shelves, strict=True)
        return [shelf.loaded(own.momentum, seen) for shelf, own in pairs]

    def _among(self, shelf: Shelf, places: Collection[int]) -> list[Numbers]:
        """Returns ones for the kernels that are among `places`, and ones for the biases."""
        found = shelf.by_block(lambda x: (x.variable in places, x.bias in places), self.dtype)
        return list(ops.unstack(found, 2))


def _within(rows: Mapping[int, Tensor], values: Sequence[Tensor]) -> list[Tensor]:
    return [backends.rows_of(x, rows[i]) if i in rows else x for i, x in enumerate(values)]


def _firsts(pairs: Sequence[Pair]) -> Tensor:
    return ops.concatenate([x[:, 0, 0] for pair in pairs for x in pair.kernel])
