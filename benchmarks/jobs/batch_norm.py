"""Scores weights with the batch statistics of the whole training set.

That is the reference for the statistics that `AutoFractal` gives to averaged weights.
"""

from typing import Any

import jax
import keras
import numpy as np

from benchmarks.tasks.harness import Harness
from benchmarks.tasks.task import take

_MOST_BATCHES = 200


class WeightRecorder(keras.callbacks.Callback):
    """Records the trainable weights that each validation scores, and those that `fit` leaves.

    Attributes:
        snapshots: The values of the trainable weights, for each point of the learning curve.
    """

    def __init__(self) -> None:
        super().__init__()
        self.snapshots: list[list[Any]] = []

    def on_test_end(self, logs: Any = None) -> None:
        """Records the weights that were validated."""
        self._record()

    def on_train_end(self, logs: Any = None) -> None:
        """Records the final weights. `AutoFractal` must come before this callback."""
        self._record()

    def _record(self) -> None:
        self.snapshots.append([variable.numpy() for variable in self.model.trainable_variables])


def exact_losses(harness: Harness, snapshots: list[list[Any]]) -> list[float]:
    """Returns the held-out loss of each set of trainable weights, with statistics made for it.

    A forward pass from moving statistics of zero leaves 1 − momentum times the batch's own. Their
    mean over an epoch's batches stands for the whole training set's.
    """
    task = harness.task
    _, initial, order = harness.start(0)
    batches = np.asarray(order)[: min(task.steps_per_epoch, _MOST_BATCHES)]
    variables = harness.model.non_trainable_variables
    statistics = [index for index, variable in enumerate(variables) if "moving" in variable.name]
    batch_share = 1 - keras.layers.BatchNormalization().momentum
    forward = jax.jit(lambda *arguments: harness.loss(*arguments)[1])

    def with_exact_statistics(weights: list[Any]) -> list[Any]:
        values = list(initial)  # Dropout's seeds are among them, and advance with each batch.
        sums = dict.fromkeys(statistics, 0.0)
        for batch in batches:
            for index in statistics:
                values[index] = np.zeros_like(values[index])
            values = list(map(np.asarray, forward(weights, values, take(task.train, batch))))
            for index in statistics:
                sums[index] += values[index]
        exact = list(initial)
        for index, total in sums.items():
            exact[index] = np.float32(total / batch_share / len(batches))
        return exact

    return [harness.held_out_loss(weights, with_exact_statistics(weights)) for weights in snapshots]
