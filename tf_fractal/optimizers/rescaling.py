"""Takes the features' units out of an untrained model's first layers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tf_fractal.optimizers.blocks import Block
from tf_fractal.optimizers.knobs import K
from tf_fractal.optimizers.moments import Moments
from tf_fractal.optimizers.probe import Reading
from tf_fractal.optimizers.sites import Site
from tf_fractal.optimizers.survey import Survey

_ROWS = 4096


def rescaled_weights(
    blocks: Sequence[Block], sites: Sequence[Site], survey: Survey, reading: Reading
) -> dict[int, Any]:
    """Returns, by variable id, weights that do on raw columns what the present do on standard ones.

    An initialiser assumes inputs of size one. On a column in the thousands it saturates every
    unit, and hides all the other columns.
    """
    weights = {}
    for block, site, raw, inputs in zip(blocks, sites, survey.raw, reading.inputs, strict=False):
        if raw.any():
            moments = Moments(block.bias is not None, rank=0)
            moments.add(site.rows(inputs, _ROWS, np.random.default_rng(0)), 0)
            bias = None if block.bias is None else block.bias.numpy()
            matrix = np.array(block.matrix(block.kernel.numpy(), bias, np), np.float64)
            kernel = matrix[: site.width]
            kernel[raw] *= K["init"] / moments.units()[raw, None]
            matrix[site.width :] -= moments.mean[raw] @ kernel[raw]
            for variable, value in zip(
                (block.kernel, block.bias), block.parts(matrix, np), strict=False
            ):
                weights[id(variable)] = value.astype(variable.dtype)
    return weights
