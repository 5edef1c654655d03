"""A kernel with its bias, or any other variable, as one matrix: its state and its step."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.optimizer.moments import Whitening
from tf_fractal.optimizer.sites import Array

UNBOUNDED = (0.0, 1e30)


@dataclasses.dataclass(frozen=True)
class Shape:
    """Which variables make a block, and which factors it has."""

    kernel: int  # among the optimizer's variables
    bias: int | None
    axes: tuple[int, ...]
    rows: int  # without the bias
    columns: int
    whitened: bool = False
    rank: int | None = None  # of the whitening, if it is not a full matrix
    rotated: bool = False
    joint: bool = False  # one matrix over all the entries
    pooled: bool = False  # one mean square for each column
    bounded: bool = False  # √v / size is held between two bounds.

    @property
    def indices(self) -> list[int]:
        return [self.kernel] if self.bias is None else [self.kernel, self.bias]


class Block:
    """The step is −rate · T · J(m / (√v / size)) · Qᵀ.

    T whitens the inputs and Q rotates the outputs. m and v are running means of the gradient in
    those coordinates, Tᵀ g Q, and of its square; m looks one step ahead, as Nesterov's does.
    With `decay` 1, v stays as it was set.
    """

    def __init__(self, shape: Shape, variables: Sequence[keras.Variable]) -> None:
        self.shape, self.kernel = shape, variables[shape.kernel]
        self.bias = None if shape.bias is None else variables[shape.bias]
        self.variables = [variables[index] for index in shape.indices]
        self.dtype = "float64" if self.kernel.dtype == "float64" else "float32"
        rows, columns = shape.rows + (self.bias is not None), shape.columns
        self.size = rows, columns
        values: dict[str, Any] = {
            "momentum": np.zeros(self.size),
            "velocity": np.zeros((1, columns) if shape.pooled else self.size),
            "numbers": np.zeros(4),
        }
        if shape.whitened and shape.rank is None:
            values["whitening"] = np.eye(rows)
        elif shape.whitened:
            sides = np.zeros((rows, (shape.rank or 0) + (self.bias is not None)))
            values.update(diagonal=np.ones((rows, 1)), left=sides, right=sides)
        if shape.rotated:
            values["rotation"] = np.eye(columns)
        if shape.bounded:
            values["bounds"] = np.array(UNBOUNDED)
        if shape.joint:
            values["joint"] = np.eye(rows * columns)
        prefix = self.kernel.path.replace("/", "_")
        self.state = {
            name: keras.Variable(value.astype(self.dtype), trainable=False, name=f"{prefix}_{name}")
            for name, value in values.items()
        }

    def read(self, name: str) -> Array:
        return self.state[name].value.numpy()

    def write(self, **values: Any) -> None:
        for name, value in values.items():
            variable = self.state[name].value
            variable.assign(np.broadcast_to(np.asarray(value, self.dtype), variable.shape))

    def set_numbers(self, size: float, momentum: float, decay: float, least: float) -> None:
        """`least` is the share of v's mean that is added to each of its entries."""
        self.write(numbers=[1 / size, 1 - momentum, 1 - decay, least])

    def set_whitening(self, whitening: Whitening) -> None:
        if self.shape.rank is None:
            self.write(whitening=whitening.dense())
        else:
            missing = self.state["left"].shape[1] - whitening.left.shape[1]
            left, right = (np.pad(side, [(0, 0), (0, missing)]) for side in whitening[1:3])
            self.write(diagonal=whitening.diagonal[:, None], left=left, right=right)

    def middle(self, white: Array) -> Array:
        """Does on the host what a step with no momentum does between T and Tᵀ."""
        step = white / np.sqrt(self.read("velocity").astype(np.float64))
        return (self.read("joint") @ step.ravel()).reshape(self.size) if self.shape.joint else step

    def matrix(self, kernel: Any, bias: Any, ops: Any = tf) -> Any:
        """Joins values shaped like the kernel and the bias. `ops` is TensorFlow or NumPy."""
        if list(self.shape.axes) != sorted(self.shape.axes):
            kernel = ops.transpose(kernel, self.shape.axes)
        if tuple(kernel.shape) != (self.shape.rows, self.shape.columns):
            kernel = ops.reshape(kernel, (self.shape.rows, self.shape.columns))
        if bias is None:
            return kernel
        join = tf.concat if ops is tf else np.concatenate
        return join([kernel, ops.reshape(bias, (1, -1))], 0)

    def parts(self, matrix: Any, ops: Any = tf) -> list[Any]:
        """Undoes `matrix`."""
        rows, axes, rest = self.shape.rows, self.shape.axes, []
        if self.bias is not None:
            matrix, bias = tf.split(matrix, [rows, 1]) if ops is tf else np.split(matrix, [rows])
            rest = [ops.reshape(bias, self.bias.shape)]
        if tuple(matrix.shape) != (shape := tuple(self.kernel.shape[axis] for axis in axes)):
            matrix = ops.reshape(matrix, shape)
        return [
            matrix if list(axes) == sorted(axes) else ops.transpose(matrix, np.argsort(axes)),
            *rest,
        ]

    def as_bias(self, row: Array) -> Array:
        return row.reshape(self.variables[-1].shape)

    def step(self, gradient: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        """Advances m and v, and returns what to subtract from the weights."""
        state = {name: tf.convert_to_tensor(part.value) for name, part in self.state.items()}
        gain, fresh, fresh_square, least = tf.unstack(state["numbers"])
        white = _whiten(state, gradient, transposed=True)
        if self.shape.rotated:
            white = tf.matmul(white, state["rotation"])
        momentum = state["momentum"] + fresh * (white - state["momentum"])
        square = tf.square(white)
        if self.shape.pooled:
            square = tf.reduce_mean(square, 0, keepdims=True)
        velocity = state["velocity"] + fresh_square * (square - state["velocity"])
        self.state["momentum"].value.assign(momentum)
        self.state["velocity"].value.assign(velocity)
        divisor = tf.sqrt(velocity + least * tf.reduce_mean(velocity)) * gain
        if self.shape.bounded:
            divisor = tf.clip_by_value(divisor, *tf.unstack(state["bounds"]))
        step = (momentum + fresh * (white - momentum)) * tf.math.divide_no_nan(rate, divisor)
        if self.shape.joint:
            step = tf.reshape(tf.matmul(state["joint"], tf.reshape(step, (-1, 1))), self.size)
        if self.shape.rotated:
            step = tf.matmul(step, state["rotation"], transpose_b=True)
        return _whiten(state, step, transposed=False)


def _whiten(state: dict[str, tf.Tensor], matrix: tf.Tensor, transposed: bool) -> tf.Tensor:
    if "whitening" in state:
        return tf.matmul(state["whitening"], matrix, transpose_a=transposed)
    if "diagonal" not in state:
        return matrix
    outer, inner = ("right", "left") if transposed else ("left", "right")
    low = tf.matmul(state[outer], tf.matmul(state[inner], matrix, transpose_a=True))
    return state["diagonal"] * matrix + low
