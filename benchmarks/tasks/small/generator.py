"""Samples a whole task from one seed: data, a loss, a model, its initial weights and a length."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.small import data
from benchmarks.tasks.small.networks import sample_network
from benchmarks.tasks.small.objectives import Objective, sample_objective
from benchmarks.tasks.task import Examples, Task, take, unwrap_single

# Each mapping gives the odds of its options.
_DATA_KINDS = {data.table: 50, data.images: 22, data.text: 11, data.series: 10, data.ratings: 7}
_BATCH_SIZES = {8: 1, 16: 2, 32: 8, 64: 5, 128: 4, 256: 2, 512: 1, 1024: 1}
_SAME_DATA = "trained"
_OTHER_DATA = "trained on other data"
_PRETRAINING = {"": 16, _SAME_DATA: 2, _OTHER_DATA: 2}

_FEWEST_EXAMPLES = 500
_MOST_EXAMPLES = 50_000
_FEWEST_UPDATES = 50
_MOST_UPDATES = 5000
_MOST_EPOCHS = 100
_MOST_HELD_OUT = 2000
_LARGEST_EXPONENT = 50  # On larger inputs, an exponential output makes the first loss infinite.
_MOST_WORK = 5e9  # The multiplications in a run's forward passes. This keeps it near a second.
_LONGEST_SOAP_SIDE = 1000


def small_task(seed: int) -> Task:
    """Returns the task of a seed.

    A sample that would take too long is replaced, by one with the same kind of data and about the
    same number of updates.
    """
    sampler = Sampler(seed)
    sample_data = sampler.choose(_DATA_KINDS)
    updates = sampler.log_uniform(_FEWEST_UPDATES, _MOST_UPDATES)
    attempts = (_attempt(seed, attempt, sample_data, updates) for attempt in itertools.count(1))
    return next(task for task in attempts if task is not None)


def _attempt(
    seed: int, attempt: int, sample_data: Callable[[Sampler], data.Dataset], wanted_updates: int
) -> Task | None:
    """Samples a task, or returns None if the sample is outside the limits."""
    sampler = Sampler(seed, attempt)
    dataset = sample_data(sampler)
    dataset = dataset._replace(inputs=[_with_keras_dtype(part) for part in dataset.inputs])
    objectives = [sample_objective(sampler, target) for target in dataset.targets]
    is_exponential = objectives[0].activation == "exponential"
    if is_exponential and np.abs(dataset.inputs[0]).max() > _LARGEST_EXPONENT:
        return None

    pretraining_kind = sampler.choose(_PRETRAINING, "{}")
    is_set_aside = dataset.is_other_domain & (pretraining_kind == _OTHER_DATA)
    usable = np.flatnonzero(~is_set_aside)
    held_out_size = min(len(usable) // 4, _MOST_HELD_OUT)
    size = min(sampler.log_uniform(_FEWEST_EXAMPLES, _MOST_EXAMPLES), len(usable) - held_out_size)
    batch_size = sampler.choose(_BATCH_SIZES)
    if size < max(_FEWEST_EXAMPLES, batch_size):
        return None

    network_seed = (seed, attempt, 1)
    network_sampler = Sampler(*network_seed)
    with keras.StatelessScope(initialize_variables=False):
        work = _work_per_update(sample_network(network_sampler, dataset, objectives), batch_size)
    affordable_updates = min(wanted_updates, int(_MOST_WORK / work))
    size = min(size, affordable_updates * batch_size)
    steps_per_epoch = size // batch_size
    epochs = min(affordable_updates // max(steps_per_epoch, 1), _MOST_EPOCHS)
    updates = steps_per_epoch * epochs
    # Later attempts ask for less, or every long run would be of a tiny model.
    fewest_updates = max(_FEWEST_UPDATES, wanted_updates / (1 + attempt))
    if updates < fewest_updates or size < _FEWEST_EXAMPLES:
        return None

    examples = _examples(dataset, objectives)
    train = take(examples, usable[-held_out_size - size : -held_out_size])
    held_out = take(examples, usable[-held_out_size:])
    other_data = take(examples, np.flatnonzero(is_set_aside)[:size])
    sizes = [f"{size} rows", f"batch {batch_size}", f"{updates} updates"]
    return Task(
        name=f"{seed}: " + ", ".join(sampler.labels + network_sampler.labels + sizes),
        train=train,
        held_out=held_out,
        network=lambda: sample_network(Sampler(*network_seed), dataset, objectives),
        losses=[objective.loss for objective in objectives],
        batch_size=batch_size,
        epochs=epochs,
        least_loss=_least_loss(objectives[0].loss, held_out),
        pretraining={_SAME_DATA: train, _OTHER_DATA: other_data}.get(pretraining_kind),
    )


def _with_keras_dtype(values: Any) -> Any:
    return np.ascontiguousarray(values, "float32" if values.dtype.kind == "f" else "int32")


def _examples(dataset: data.Dataset, objectives: list[Objective]) -> Examples:
    inputs = tuple(dataset.inputs)
    targets = tuple(objective.y for objective in objectives)
    return unwrap_single(inputs), unwrap_single(targets)


def _least_loss(first_loss: keras.Loss, held_out: Examples) -> float:
    """Returns the held-out loss of a perfect prediction."""
    if not isinstance(first_loss, keras.losses.Poisson):
        return 0.0
    _, targets = held_out
    counts = keras.tree.flatten(targets)[0].astype("float64")
    return float(np.mean(counts - counts * np.log(counts + 1e-7)))


def _work_per_update(model: keras.Model, batch_size: int) -> float:
    """Returns a rough cost of an update under SOAP, in multiplications or their equal in time."""
    work = 0.0
    for layer in model.layers:
        shape = keras.tree.flatten(layer.output)[0].shape
        if isinstance(layer, layers.RNN | layers.Bidirectional):
            positions = 3 * layer.input.shape[1]
        else:
            positions = math.prod(shape[1:-1])
        work += 25 * batch_size * math.prod(shape[1:])  # the activations
        for weight in layer.trainable_weights:
            if len(weight.shape) < 2:
                continue
            work += _soap_work(weight.shape)
            if not isinstance(layer, layers.Embedding):
                work += batch_size * positions * math.prod(weight.shape)
    return work


def _soap_work(shape: tuple[int, ...]) -> float:
    """Returns a rough cost of SOAP's rotations and decompositions for one kernel."""
    size = math.prod(shape)
    outputs = shape[-1]
    sides = [side for side in (size // outputs, outputs) if side <= _LONGEST_SOAP_SIDE]
    return size * (10 + sum(sides)) + sum(side**3 for side in sides) / 4
