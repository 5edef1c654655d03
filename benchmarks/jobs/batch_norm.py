"""What a job's weights score with the whole training set's batch statistics."""

from collections.abc import Callable
from typing import Any

import jax
import keras
import numpy as np

from benchmarks.tasks.harness import Harness
from benchmarks.tasks.task import taken

_MOST_BATCHES = 200


def has_statistics(model: keras.Model) -> bool:
    return any(isinstance(layer, keras.layers.BatchNormalization) for layer in model.layers)


def fresh_loss(harness: Harness) -> Callable[[list[Any]], float]:
    """Returns a function from trainable weights to the held-out loss, in the harness."""
    job, (_, first, order) = harness.job, harness.first_values(0)
    batches = np.asarray(order)[: min(job.updates // job.epochs, _MOST_BATCHES)]
    is_moving = ["moving" in variable.name for variable in harness.model.non_trainable_variables]
    forward = jax.jit(lambda weights, others, rows: harness.loss(weights, others, rows)[1])
    forgotten = 1 - keras.layers.BatchNormalization().momentum

    def loss(weights: list[Any]) -> float:
        others, sums = first, [0.0] * len(first)
        for rows in batches:
            zeroed = [x * (not is_own) for x, is_own in zip(others, is_moving, strict=True)]
            others = list(map(np.asarray, forward(weights, zeroed, taken(job.train, rows))))
            sums = [total + x for total, x in zip(sums, others, strict=True)]
        means = (np.float32(total / forgotten / len(batches)) for total in sums)
        fresh = [a if is_own else b for a, b, is_own in zip(means, first, is_moving, strict=True)]
        return job.excess(np.asarray(harness.evaluate(weights, fresh, job.held_out)))

    return loss
