"""Trains a task through `fit`, and scores the result."""

import dataclasses
import hashlib
import pathlib
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks import common
from benchmarks.tasks.task import Batching, Examples, Task, count, take
from tf_fractal.evaluation import stateless

_PRETRAINED = pathlib.Path(__file__).resolve().parents[2] / "build" / "pretrained"
_PRETRAINING_SEED = 99
_PRETRAINING_RATE = 0.003
_SINGLE_EPOCH_SEED = 1
_TF_DATA_EVALUATION_BATCH = 500


class Run(NamedTuple):
    """The outcome of one training run.

    Attributes:
        curve: The losses at `Task.validation_epochs`, or only the last. The last is of the
            weights that `fit` leaves.
        seconds: The time taken to train and score, with any compiling.
    """

    curve: list[float]
    seconds: float

    @property
    def loss(self) -> float:
        """The final loss."""
        return self.curve[-1]


class Runner:
    """Trains a task with one optimizer, any number of times, on a model that is compiled once.

    Attributes:
        task: The task.
        model: The model, as the last run left it. At first it has the weights of seed 0.
    """

    def __init__(self, task: Task, optimizer: keras.Optimizer) -> None:
        self.task = task
        self.model = task.compiled(optimizer)
        optimizer.build(self.model.trainable_variables)
        self._initial_state = [variable.numpy() for variable in optimizer.variables]

    def run(
        self,
        seed: int = 0,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        validate: bool = False,
        learning_rate: float | None = None,
    ) -> Run:
        """Resets the model and the optimizer, trains, and scores the result.

        Args:
            seed: Sets the initial weights, the dropout masks and the order of the examples.
            callbacks: Callbacks for `fit`.
            validate: Whether to record a learning curve, and not only the final loss.
            learning_rate: A rate in place of the one that the optimizer was made with.
        """
        variables = self.model.variables + self.model.optimizer.variables
        values = initial_values(self.task, seed) + self._initial_state
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        if learning_rate is not None:
            self.model.optimizer.learning_rate = learning_rate

        start = time.perf_counter()
        options = self._training_data(seed)
        options["callbacks"] += callbacks
        if validate:
            options["validation_data"] = self._held_out_data()
            options["validation_freq"] = self.task.validation_epochs[:-1]
        history = self.model.fit(shuffle=False, verbose=0, **options).history
        curve = [self.task.excess(loss) for loss in history.get("val_loss", [])]
        curve.append(self.loss())
        return Run(curve, time.perf_counter() - start)

    def loss(self) -> float:
        """Returns the model's present loss on the examples that the task is scored on."""
        if self.task.held_out is None:
            return self.task.excess(self._training_loss())
        logs = self.model.evaluate(self._held_out_data(), verbose=0, return_dict=True)
        return self.task.excess(logs["loss"])

    def _training_data(self, seed: int) -> dict[str, Any]:
        """Returns the arguments of `fit` that serve the training examples."""
        task = self.task
        if task.batching is Batching.TF_DATA:
            dataset = common.epoch(task.train, task.batch_size, seed)
            return {"x": dataset, "epochs": task.epochs, "callbacks": []}
        if task.batching is Batching.SINGLE_EPOCH:
            order = task.batch_order(_SINGLE_EPOCH_SEED).reshape(1, task.updates, task.batch_size)
        else:
            order = task.batch_order(seed)
        batches = _OrderedBatches(task.train, order)
        advance = keras.callbacks.LambdaCallback(on_epoch_end=batches.follow_epoch)
        return {"x": batches, "epochs": len(order), "callbacks": [advance]}

    def _held_out_data(self) -> Any:
        held_out = self.task.held_out
        assert held_out is not None
        if self.task.batching is Batching.TF_DATA:
            return common.epoch(held_out, _TF_DATA_EVALUATION_BATCH)
        one_batch = np.arange(count(held_out)).reshape(1, 1, -1)
        return _OrderedBatches(held_out, one_batch)

    def _training_loss(self) -> float:
        """Returns the loss on the whole training set, with that set's own batch statistics."""
        x, y = self.task.train
        weights = ((weight, weight.value) for weight in self.model.weights)
        with stateless.scope(self.model, weights):
            outputs = self.model(x, training=has_batch_norm(self.model))
            return float(self.model.compute_loss(x, y, outputs))


class _OrderedBatches(keras.utils.PyDataset):
    """Serves the batches whose indices `order` holds, by epoch and step."""

    def __init__(self, examples: Examples, order: Any) -> None:
        super().__init__()
        self._examples = examples
        self._order = order
        self._epoch = 0

    def __len__(self) -> int:
        return self._order.shape[1]

    def __getitem__(self, step: int) -> Examples:
        return take(self._examples, self._order[self._epoch, step])

    def follow_epoch(self, ended: int, logs: Any) -> None:
        """Moves on to the epoch after the one that `fit` has ended."""
        self._epoch = (ended + 1) % len(self._order)


def has_batch_norm(model: keras.Model) -> bool:
    """Returns whether one of the model's own layers is a batch norm."""
    return any(isinstance(layer, keras.layers.BatchNormalization) for layer in model.layers)


def initial_values(task: Task, seed: int) -> list[Any]:
    """Returns the values that the model's variables start from, dropout's seeds among them."""
    keras.utils.set_random_seed(seed)
    model = task.network()
    if task.pretraining is not None:
        keeps_heads = task.pretraining is task.train
        for weight, value in zip(model.weights, _pretrained_weights(task), strict=True):
            if keeps_heads or "head_" not in weight.path:
                weight.assign(value)
    return [variable.numpy() for variable in model.variables]


def _pretrained_weights(task: Task) -> list[Any]:
    """Returns the weights that Adam reaches on `task.pretraining`, which are cached on disk."""
    assert task.pretraining is not None
    digest = hashlib.sha256(task.name.encode()).hexdigest()[:16]
    path = _PRETRAINED / f"{digest}.npz"
    if not path.exists():
        earlier_task = dataclasses.replace(task, train=task.pretraining, pretraining=None)
        runner = Runner(earlier_task, keras.optimizers.Adam(_PRETRAINING_RATE))
        runner.run(_PRETRAINING_SEED)
        _PRETRAINED.mkdir(parents=True, exist_ok=True)
        np.savez(path, *runner.model.get_weights())
    with np.load(path) as file:
        return list(file.values())
