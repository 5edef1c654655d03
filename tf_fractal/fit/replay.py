"""Runs a batch through the model again, on any weights, and changes nothing."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.fit import layers
from tf_fractal.fit.examples import Examples
from tf_fractal.fit.snapshot import Snapshot

# Tracing costs as much as many eager runs, so a short fit never does it.
_EAGER_RUNS = 12


class ReplayError(Exception):
    """The model cannot be run outside its own `train_step`."""


class Run:
    """One eager pass, with every layer's tensors and the tape that links them."""

    def __init__(self, model: keras.Model, examples: Examples, values: dict[int, tf.Tensor]):
        self.examples, self._model, self._values = examples, model, values
        self.tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self.calls: list[layers.Call] = []
        self.prediction: Any = None
        self.loss: tf.Tensor | None = None  # None if only a custom step knows the loss

    def values(self, variables: list[keras.Variable]) -> list[tf.Tensor]:
        return [self._values[id(variable)] for variable in variables]

    def gradients(self, tensors: list[tf.Tensor], scale: float = 1.0) -> list[tf.Tensor | None]:
        """Returns the gradient of `scale` times the loss; None where no path leads."""
        if self.loss is None or not tensors:
            return [None] * len(tensors)
        return self.pull_back([self.loss], [tf.cast(scale, self.loss.dtype)], tensors)

    def pull_back(
        self, outputs: list[tf.Tensor], gradients: list[tf.Tensor], inputs: list[tf.Tensor]
    ) -> list[tf.Tensor | None]:
        found = self.tape.gradient(outputs, inputs, output_gradients=gradients)
        return [None if gradient is None else tf.convert_to_tensor(gradient) for gradient in found]

    def follow_weights(self, tensors: list[tf.Tensor]) -> bool:
        """Whether any of the tensors depends on a trainable weight."""
        weights = self.values(self._model.trainable_weights)
        found = self.tape.gradient(tensors, weights) if tensors else []
        return any(gradient is not None for gradient in found)

    def loss_of(self, examples: Examples, prediction: Any) -> float:
        """Returns the loss of another prediction. A label out of range gives NaN, as in XLA."""
        try:
            return float(_loss(self._model, examples, prediction))
        except tf.errors.InvalidArgumentError:
            return float("nan")


class Replay:
    """Works on this worker alone, with no collective call."""

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self.parts = layers.parts_of(model)
        self.trainable_parts = [part for part in self.parts if part.trainable]
        self.has_custom_step = type(model).train_step is not keras.Model.train_step
        self._variables = model.variables
        self._runs = 0
        self._traced = tf.function(self._gradients, autograph=False, reduce_retracing=True)

    @contextlib.contextmanager
    def run(
        self, examples: Examples, weights: Snapshot | None = None, noise: bool = True
    ) -> Iterator[Run]:
        """Uses the present weights by default. Without `noise`, dropout is off."""
        values = self._values(weights)
        by_id = dict(zip(map(id, self._variables), values, strict=True))
        run = Run(self._model, examples, by_id)
        with _guarded(), self._scope(values):
            with run.tape, layers.recording(self.parts, noise) as run.calls:
                run.tape.watch(run.values(self._model.trainable_weights))
                run.tape.watch(layers.float_tensors(examples.x))
                run.prediction = self._model(examples.x, training=True)
                try:
                    run.loss = _loss(self._model, examples, run.prediction)
                except tf.errors.InvalidArgumentError:
                    run.loss = tf.constant(np.nan)
                except (ValueError, TypeError):
                    run.loss = None
            yield run

    def gradient_norms(self, shares: list[Examples], weights: Snapshot | None) -> list[float]:
        """Returns the norm of the batch's gradient in each of `trainable_parts`."""
        self._runs += 1
        eager = self._runs <= _EAGER_RUNS or self._model.run_eagerly
        function, values = self._gradients if eager else self._traced, self._values(weights)
        pieces = [piece for share in shares for piece in share.pieces()]
        rows = sum(piece.size for piece in pieces)
        is_summed = getattr(self._model.loss, "reduction", None) == "sum"
        totals: list[Any] = [0.0] * len(self.trainable_parts)
        with _guarded(), np.errstate(all="ignore"):
            for piece in pieces:
                share = 1.0 if is_summed else piece.size / rows
                found = zip(totals, function(piece, values), strict=True)
                totals = [total + share * np.asarray(gradient) for total, gradient in found]
            return [norm(total) for total in totals]

    def _gradients(self, examples: Examples, values: list[tf.Tensor]) -> list[tf.Tensor]:
        by_id = dict(zip(map(id, self._variables), values, strict=True))
        groups = [[by_id[id(w)] for w in part.trainable] for part in self.trainable_parts]
        with self._scope(values), tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(groups)
            loss = _loss(self._model, examples, self._model(examples.x, training=True))
        gradients = tape.gradient(loss, groups, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        return [
            tf.concat(
                [tf.reshape(tf.cast(tf.convert_to_tensor(g), "float32"), [-1]) for g in group], 0
            )
            for group in gradients
        ]

    def _values(self, weights: Snapshot | None) -> list[tf.Tensor]:
        held = {} if weights is None else weights.by_id()
        return [tf.convert_to_tensor(held.get(id(v), v.value)) for v in self._variables]

    def _scope(self, values: list[tf.Tensor]) -> keras.StatelessScope:
        # Reading a distributed metric would wait for the other workers.
        metrics = [(v, tf.zeros(v.shape, v.dtype)) for v in self._model.metrics_variables]
        state = [*zip(self._variables, values, strict=True), *metrics]
        return keras.StatelessScope(state, collect_losses=True)


def norm(values: Any) -> float:
    flat = np.asarray(values).ravel()
    # einsum, unlike dot, starts no BLAS threads to compete with the training step.
    return float(np.einsum("i,i", flat, flat)) ** 0.5


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    """The user's code may fail in any way here, and that must not end their training."""
    try:
        yield
    except Exception as error:
        raise ReplayError(f"{type(error).__name__}: {error}") from error


def _loss(model: keras.Model, examples: Examples, prediction: Any) -> tf.Tensor:
    takes_mode = "training" in inspect.signature(model.compute_loss).parameters
    mode = {"training": True} if takes_mode else {}
    loss = model.compute_loss(examples.x, examples.y, prediction, examples.sample_weight, **mode)
    # Inside a strategy's scope Keras divides the loss among the replicas.
    return tf.reduce_mean(loss) * tf.distribute.get_strategy().num_replicas_in_sync
