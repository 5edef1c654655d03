"""Prepares the gradients that Keras hands to the optimizer, before the rule sees them."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

from keras import ops

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor
from tf_fractal.optimizer.update import Update


class GradientCollector:
    """Gathers a whole model's gradients, which Keras passes to `update_step` one at a time.

    Under `tf.distribute`, each variable comes once for each replica, before the next variable.

    Attributes:
        expected: The variables that have a gradient in the current call of `apply`.
    """

    def __init__(self) -> None:
        self.expected: list[Any] = []
        self._received: dict[int, list[tuple[Tensor, Any]]] = collections.defaultdict(list)

    def begin(self, gradients: Sequence[Any], variables: Sequence[Any]) -> None:
        """Forgets the last call of `apply`, and notes which variables the new one will bring."""
        self.expected = [
            variable
            for gradient, variable in zip(gradients, variables, strict=False)
            if gradient is not None and not is_overwritten(variable)
        ]
        self._received.clear()

    def add(
        self, index: int, gradient: Tensor, variable: Any
    ) -> dict[int, tuple[Tensor, Any]] | None:
        """Takes one replica's gradient of the variable with this index.

        Returns:
            That replica's pairs of gradient and variable, by index, or None if some are missing.
        """
        replica = len(self._received[index])
        self._received[index].append((gradient, variable))
        if len(self._received) < len(self.expected):
            return None
        return {index: pairs[replica] for index, pairs in self._received.items()}


def is_overwritten(variable: Any) -> bool:
    """Returns whether Keras sets the variable to its gradient, as for a float8 layer's scales."""
    return getattr(variable, "overwrite_with_gradient", False)


def unique(variables: Sequence[Any]) -> list[Any]:
    """Returns each variable once, in the order in which they first appear."""
    return list({id(variable): variable for variable in variables}.values())


def sum_duplicates(gradients: list[Any], variables: list[Any]) -> tuple[list[Any], list[Any]]:
    """Returns the gradients and the variables, with one summed gradient for a repeated variable."""
    distinct = unique(variables)
    if len(distinct) == len(variables):
        return gradients, variables
    sums: dict[int, Tensor] = {}
    for gradient, variable in zip(gradients, variables, strict=True):
        if gradient is None:
            continue
        dense = backends.to_dense(gradient, variable.dtype)
        if id(variable) in sums:
            dense = sums[id(variable)] + dense
        sums[id(variable)] = dense
    return [sums.get(id(variable)) for variable in distinct], distinct


def clip_with_biases(
    gradients: dict[int, Tensor],
    variables: Sequence[Any],
    update: Update,
    limit: float,
    by_norm: bool,
) -> dict[int, Tensor]:
    """Clips the gradients of each kernel and its bias by one common factor.

    Centring takes small differences of their entries, which clipping them apart would ruin.

    Args:
        gradients: The gradients, by their variables' indices.
        variables: All variables of the optimizer.
        update: The update, whose blocks say which bias belongs to which kernel.
        limit: The largest size that any one variable's gradient may have.
        by_norm: Whether that size is its norm, or else its largest absolute entry.

    Returns:
        The gradients in the same order. Those outside such a pair are unchanged.
    """
    # A GRU's two kernels share one bias, so all three get one factor.
    layers: dict[int, set[int]] = collections.defaultdict(set)
    for block in update.blocks:
        if block.bias is not None and set(block.indices) <= gradients.keys():
            layers[block.bias].update(block.indices)

    clipped = dict(gradients)
    for indices in layers.values():
        parts = {i: backends.to_dense(gradients[i], update.dtype) for i in sorted(indices)}
        if by_norm:
            sizes = [ops.sqrt(ops.sum(part * part)) for part in parts.values()]
        else:
            sizes = [ops.max(abs(part)) for part in parts.values()]
        largest = functools.reduce(ops.maximum, sizes)
        factor = limit / ops.maximum(largest, limit)
        for index, part in parts.items():
            clipped[index] = ops.cast(factor * part, variables[index].dtype)
    return clipped
