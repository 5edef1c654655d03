"""Factors for noisy gradients: whitened inputs, rotated outputs, and steps of a set size."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tf_fractal.optimizers.blocks import Block
from tf_fractal.optimizers.heads import head_curvature
from tf_fractal.optimizers.knobs import K
from tf_fractal.optimizers.moments import Moments
from tf_fractal.optimizers.probe import Reading
from tf_fractal.optimizers.sites import Site
from tf_fractal.optimizers.survey import Survey, is_table

_ENOUGH_ROWS = 4096


class AdaptiveFactors:
    def __init__(
        self, blocks: Sequence[Block], sites: Sequence[Site], survey: Survey, clipped: bool
    ) -> None:
        self._blocks, self._sites, self._survey, self._clipped = blocks, sites, survey, clipped
        self.moments = [Moments(b.bias is not None, b.shape.rank) for b in blocks[: len(sites)]]
        self._spreads = [float(block.size[0]) for block in blocks[: len(sites)]]
        self._outers: list[Any] = [None] * len(blocks)
        self._scales: list[Any] = [None] * len(blocks)
        self._refreshes, self.examples = 0, survey.examples
        self.body = K["trained"] if survey.is_trained else 1.0

    def reset(self) -> None:
        """Forgets the gradients seen."""
        for block in self._blocks:
            block.write(momentum=0.0, velocity=0.0)
            if block.shape.joint:
                block.write(joint=np.eye(math.prod(block.size)))

    def refresh(self, reading: Reading, batch: float, summed: int) -> None:
        generator = np.random.default_rng(self._refreshes)
        for index, block in enumerate(self._blocks):
            if index < len(self._sites):
                self._refresh_site(index, reading, batch, summed, generator)
            elif not self._refreshes:
                block.set_numbers(self.body * _usual_size(block), 0.0, K["b1"], K["b2"], K["eps"])
            if block.shape.rotated and self._refreshes and K["rot"] != "eigh":
                self._rotate(index, block)
        self._refreshes += 1

    def _refresh_site(
        self,
        index: int,
        reading: Reading,
        batch: float,
        summed: int,
        generator: np.random.Generator,
    ) -> None:
        block, site, moments = self._blocks[index], self._sites[index], self.moments[index]
        inputs, raw = reading.inputs[index], self._survey.raw[index]
        positions = site.count(inputs) / reading.kept if inputs else 0
        if positions and not (raw.all() and moments.count >= _ENOUGH_ROWS):
            rows = site.rows(inputs, K["rows"] if moments.rank else 4 * K["rows"], generator)
            if np.isfinite(rows).all():
                moments.add(rows, math.inf if raw.all() else max(len(rows), 2 * site.width))
                units = moments.units(np.where(raw, 0.0, K["share"]))
                damping = K["delta"] + K["dd"] * site.width
                whitening = moments.whitening(units, damping, K["dn"] / (batch * positions))
                if K["white"]:
                    block.set_whitening(whitening)
                    self._spreads[index] = whitening.spread
                if self._scales[index] is None:
                    kernel = block.matrix(block.kernel.numpy(), None, np)
                    self._scales[index] = max(
                        0.1, float(np.sqrt(np.mean(((rows - moments.mean) @ kernel) ** 2)))
                    )
        size, floor = (
            self.body
            * self._spreads[index] ** -K["power"]
            * (self._scales[index] or 1) ** K["rel"],
            0.0,
        )
        if (slopes := reading.slopes[index]) is not None:
            curvature, residual = head_curvature(slopes, reading, bool(summed))
            residual /= math.sqrt(block.shape.columns)
            if K["log"]:
                print("head", curvature, residual, reading.loss)
            if K["hmode"] == "newton" and curvature > 0:
                size = K["head"] * residual / math.sqrt(self._spreads[index])
                floor = 0.0 if self._clipped else curvature * (summed or 1) * K["rate"] / K["alpha"]
            else:
                size *= K["head"]
        block.set_numbers(size, floor, K["b1"], K["b2"], K["eps"])

    def _rotate(self, index: int, block: Block) -> None:
        old, momentum = block.read("rotation"), block.read("momentum")
        if K["rot"] == "graph":
            outer = block.read("outer").astype(np.float64)
        else:
            moves = (momentum @ old.T).astype(np.float64)
            outer = moves.T @ moves
            if not 0 < np.trace(outer) < math.inf:
                return
            outer /= np.trace(outer)
            if self._outers[index] is not None:
                outer = 0.5 * (outer + self._outers[index])
            self._outers[index] = outer
        new = np.linalg.eigh(outer)[1].astype(old.dtype)
        turn = old.T @ new
        block.write(
            rotation=new, momentum=momentum @ turn, velocity=block.read("velocity") @ turn**2
        )

    def get_state(self) -> dict[str, Any]:
        return {
            "moments": [dataclasses.asdict(moments) for moments in self.moments],
            "spreads": self._spreads,
            "outers": self._outers,
            "refreshes": self._refreshes,
            "body": self.body,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.moments = [Moments(**moments) for moments in state["moments"]]
        self._spreads, self._outers = list(state["spreads"]), list(state["outers"])
        self._refreshes, self.body = state["refreshes"], state["body"]


def _usual_size(block: Block) -> float:
    if is_table(block.kernel):
        return K["emb"]
    if len(block.kernel.shape) < 2:
        return K["vec"]
    return K["mat"] / math.sqrt(block.shape.rows)
