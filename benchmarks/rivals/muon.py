"""Muon (Jordan and others, 2024), as a rival. Keras's own leaves convolutions to Adam."""

import math
from typing import Any

import keras
from keras import ops

from benchmarks.rivals.soap import matrix_shape

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAM_STEP_RMS = 0.2  # With this size of step, one rate serves both kinds of variable.


def orthogonalized(matrix: Any) -> Any:
    """Returns the matrix with each singular value taken to about 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:  # The transpose has the smaller Gram matrix.
        return ops.transpose(orthogonalized(ops.transpose(matrix)))
    x = matrix / (ops.norm(matrix) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = x @ ops.transpose(x)
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


class Muon(keras.optimizers.Adam):
    """Orthogonalized Nesterov momentum for hidden kernels, and Adam for the rest.

    The rest are vectors, embeddings, and any layer with "head" in its name.

    Args:
        learning_rate: A rate or a schedule, for both kinds of variable.
        momentum: The decay of the kernels' momentum.
    """

    def __init__(self, learning_rate: Any = 0.001, momentum: float = 0.95) -> None:
        super().__init__(learning_rate)
        self.momentum = momentum

    def build(self, variables: list[Any]) -> None:
        """Creates Adam's state, and a momentum buffer for each hidden kernel."""
        if self.built:
            return
        super().build(variables)
        self._buffers = {
            index: self.add_variable(matrix_shape(variable.shape))
            for index, variable in enumerate(variables)
            if variable.name == "kernel" and "head" not in variable.path
        }

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        """Updates one variable, by Muon if it has a buffer and otherwise by Adam."""
        buffer = self._buffers.get(self._get_variable_index(variable))
        if buffer is None:
            super().update_step(gradient, variable, learning_rate)
            return
        gradient = ops.reshape(gradient, buffer.shape)
        momentum = self.momentum * buffer + gradient
        direction = orthogonalized(gradient + self.momentum * momentum)
        size = learning_rate * _ADAM_STEP_RMS * math.sqrt(max(buffer.shape))
        self.assign(buffer, momentum)
        self.assign_sub(variable, ops.reshape(size * direction, variable.shape))
