"""The one type that describes a task, whichever family it comes from."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

Examples = tuple[Any, Any]  # Inputs and targets. Each is an array, or a tuple of arrays.

_MOST_VALIDATIONS = 20


def take(examples: Examples, indices: Any) -> Examples:
    """Returns the examples at the indices, which may also be a slice."""

    def take_from(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(array[indices] for array in part)
        return part[indices]

    inputs, targets = examples
    return take_from(inputs), take_from(targets)


def count(examples: Examples) -> int:
    """Returns the number of examples."""
    return len(keras.tree.flatten(examples)[0])


def unwrap_single(items: Any) -> Any:
    """Returns the only item of a sequence of one, as Keras takes it, or else the sequence."""
    if len(items) == 1:
        return items[0]
    return items


class Batching(enum.Enum):
    """The way in which a task's examples reach `fit`. Stored results depend on it.

    Attributes:
        WHOLE_BATCHES: NumPy shuffles each epoch by the run's seed. A last, partial batch is left
            out, so that a step has one shape and is compiled once.
        SINGLE_EPOCH: The same, but every run has the same order, and `fit` sees the whole run as
            one epoch. That saves time when a pass over the data is only a few updates.
        TF_DATA: `tf.data` shuffles each epoch by the run's seed, and keeps a partial batch.
    """

    WHOLE_BATCHES = enum.auto()
    SINGLE_EPOCH = enum.auto()
    TF_DATA = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Holds everything about a training run but its optimizer and its seed.

    Attributes:
        name: A description, which is also the key of the task's stored results.
        train: The training examples.
        held_out: The examples that a run is scored on. With None, it is scored on `train`.
        network: Returns a new model, which is not compiled.
        losses: One loss for each of the model's outputs.
        batch_size: The number of examples in an update.
        epochs: The number of passes over `train`.
        least_loss: The loss of a perfect prediction, which is not zero for the Poisson loss.
        pretraining: Examples that Adam trains the model on before the run, if any. Unless they
            are `train` itself, the model's output layers start afresh.
        batching: The way in which the examples reach `fit`.
    """

    name: str
    train: Examples
    held_out: Examples | None
    network: Callable[[], keras.Model]
    losses: list[keras.Loss]
    batch_size: int
    epochs: int
    least_loss: float = 0.0
    pretraining: Examples | None = None
    batching: Batching = Batching.WHOLE_BATCHES

    @property
    def steps_per_epoch(self) -> int:
        """The number of updates in a pass over the training examples."""
        if self.batching is Batching.TF_DATA:
            return math.ceil(count(self.train) / self.batch_size)
        return count(self.train) // self.batch_size

    @property
    def updates(self) -> int:
        """The number of updates in a run."""
        return self.epochs * self.steps_per_epoch

    @property
    def validation_epochs(self) -> list[int]:
        """The epochs, counted from 1, after which a learning curve has a point."""
        points = range(1, _MOST_VALIDATIONS + 1)
        return sorted({math.ceil(self.epochs * point / _MOST_VALIDATIONS) for point in points})

    def batch_order(self, seed: int) -> Any:
        """Returns the indices of the examples in each whole batch, by epoch and step."""
        generator = np.random.default_rng(seed)
        size = count(self.train)
        used = size // self.batch_size * self.batch_size
        permutations = [generator.permutation(size)[:used] for _ in range(self.epochs)]
        return np.array(permutations, "int32").reshape(self.epochs, -1, self.batch_size)

    def compiled(self, optimizer: Any, seed: int = 0) -> keras.Model:
        """Returns a new, compiled model, whose weights follow from the seed."""
        keras.utils.set_random_seed(seed)
        model = self.network()
        model.compile(optimizer, unwrap_single(self.losses))
        return model

    def excess(self, loss: Any) -> float:
        """Returns the loss above that of a perfect prediction, or infinity for a NaN."""
        if not np.isfinite(loss):
            return math.inf
        return float(loss) - self.least_loss
