"""Runs the model's real training step on the side, and puts weights back.

A rehearsal needs no knowledge of the step, and gives the same loss on every worker.
"""

import contextlib
from collections.abc import Iterator

import keras

from tf_fractal.fit.optimizers import accumulation_steps, batch_counter, inner_optimizer
from tf_fractal.fit.records import Batch, Rate, Step
from tf_fractal.fit.relay import relay_of
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import read, write


class Rehearsal:
    def __init__(self, model: keras.Model) -> None:
        self._model, self._optimizer = model, inner_optimizer(model)
        self.accumulation = accumulation_steps(self._optimizer)
        self._counter = batch_counter(self._optimizer)

    @property
    def counter(self) -> int:
        return int(read(self._counter))

    @counter.setter
    def counter(self, value: int) -> None:
        write(self._counter, value)

    def learned(self) -> Snapshot:
        """Returns the weights and the optimizer's state, but not its counter or its rate."""
        model, clock = self._model, {id(self._counter), id(self._optimizer.learning_rate)}
        if not model.optimizer.built:
            with model.distribute_strategy.scope():
                model.optimizer.build(model.trainable_weights)
        return Snapshot(
            v for v in model.variables + model.optimizer.variables if id(v) not in clock
        )

    def step(self, batch: Batch, planned: Rate | None) -> Step:
        return relay_of(self._model).rehearse(batch, planned)[1]

    def loss(self, batch: Batch, weights: Snapshot | None, planned: Rate | None) -> float:
        """Returns the batch's loss on `weights`, or on the present ones. Nothing changes."""
        with self.undone():
            if weights is not None:
                weights.restore()
            return self.step(batch, planned).loss

    def restart_metrics(self, batch: Batch, planned: Rate | None) -> None:
        """Drops the epoch's figures so far, and leaves one batch's, since none would read as 0."""
        relay = relay_of(self._model)
        self._model.reset_metrics()
        with self.undone(metrics=False):
            relay.show(relay.rehearse(batch, planned)[0])

    @contextlib.contextmanager
    def undone(self, metrics: bool = True) -> Iterator[None]:
        model = self._model
        variables = model.variables + model.optimizer.variables
        present = Snapshot(variables + model.metrics_variables if metrics else variables)
        try:
            yield
        finally:
            present.restore()


def require_undoable(model: keras.Model) -> None:
    if keras.backend.backend() != "tensorflow":
        raise ValueError(
            '`on_divergence="recover"` needs Keras\'s TensorFlow back end. '
            f"Received: {keras.backend.backend()}"
        )
    if getattr(model, "train_function", None) is None:
        refuse_untapped()
    own = model.optimizer, inner_optimizer(model)
    others = [
        name
        for name, value in vars(model).items()
        if isinstance(value, keras.optimizers.Optimizer) and value not in own
    ]
    if others:
        raise ValueError(
            '`on_divergence="recover"` needs a model that trains with `model.optimizer` alone. '
            f"Received one that also has {', '.join(others)}."
        )


def refuse_untapped() -> None:
    raise ValueError(
        '`on_divergence="recover"` undoes steps, so training must run through `fit` or '
        "`model.train_function`. Received a loop that does neither."
    )
