"""Reads the layers' statistics from `fit`'s batches, and counts what that costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tf_fractal.auto.source import Source
from tf_fractal.auto.tally import LOSS, Tally
from tf_fractal.curvature.chunks import Chunk
from tf_fractal.optimizer.probe import Probe, Reading

NO_ROWS = 2**30  # a stride that leaves only the loss


class Reader:
    def __init__(self, probe: Probe, source: Source, tally: Tally, cost: float = LOSS) -> None:
        self.probe, self.source, self.tally, self._cost = probe, source, tally, cost

    def latest(self, examples: int | None = None) -> list[Chunk]:
        """Returns the coming batch, or examples spread evenly over it, however it is shared out."""
        source, team = self.source, self.source.team
        shares = source.shares
        if examples is not None and source.sample.divisible:
            sizes = team.total(np.eye(team.workers)[team.worker] * sum(s.size for s in shares))
            stride, before, picked = (
                -(-int(sizes.sum()) // examples),
                int(sizes[: team.worker].sum()),
                [],
            )
            for share in shares:
                rows = np.arange(-before % stride, share.size, stride)
                picked.append(share if stride == 1 else share.rows(rows))
                before += share.size
            shares = picked
        return list(source.sample.as_chunks(shares))

    def read(self, chunks: Sequence[Chunk], weights: Any = None, stride: int = 1) -> Reading:
        reading = self.probe.read(chunks, weights or self.probe.weights(), stride)
        self.tally.charge(self._cost, reading.examples)
        return reading

    def loss(self, chunks: Sequence[Chunk], weights: Any = None) -> float:
        return self.read(chunks, weights, NO_ROWS).loss
