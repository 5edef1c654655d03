"""Runs a model on a chunk of data, and leaves its weights, statistics, metrics and seeds alone."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import numpy as np

from tf_fractal.curvature.batch import Batch
from tf_fractal.curvature.layers import fixed_batch_size
from tf_fractal.lazy import IS_TENSORFLOW, tf


def require_tensorflow() -> None:
    if not IS_TENSORFLOW:
        raise ValueError(
            "Measuring a model needs Keras's TensorFlow back end. "
            f"Received: {keras.backend.backend()}"
        )


def build(model: keras.Model, chunk: Batch) -> None:
    """Creates the variables that Keras creates lazily."""
    require_tensorflow()
    if not getattr(model, "compiled", False):
        raise ValueError(f"`model` must be compiled, with a loss. Received: model={model!r}")
    if not model.built or (isinstance(model, keras.Sequential) and not model.weights):
        with model.distribute_strategy.scope(), keras.StatelessScope():
            model(_as_tensors(chunk.x))
    if not model.trainable_weights:
        raise ValueError(f"`model` must have trainable weights. Received: model={model!r}")
    if len(tf.nest.flatten(chunk.y)) > 1:  # Each output's loss gets a metric, on its first use.
        chunk = Batch(*_as_tensors(tuple(next(chunk.split(fixed_batch_size(model) or 2)))))
        with model.distribute_strategy.scope(), keras.StatelessScope(collect_losses=True):
            model.compute_loss(chunk.x, chunk.y, model(chunk.x), chunk.sample_weight)


def scope(model: keras.Model, values: Iterable[tuple[keras.Variable, Any]]) -> keras.StatelessScope:
    """Stands values in for some of the model's variables. Nothing that it assigns is kept."""
    # Reading a distributed metric would wait for the other workers.
    metrics = [(v, keras.ops.zeros(v.shape, v.dtype)) for v in model.metrics_variables]
    return keras.StatelessScope([*values, *metrics], collect_losses=True)


def seeded(model: keras.Model, seed: Any) -> list[tuple[keras.Variable, tf.Tensor]]:
    """Returns states for the model's random generators, so that `seed` fixes the dropout masks."""
    weights = set(map(id, model.weights))
    return [
        (variable, tf.cast(tf.stack([seed + index, 0]), variable.dtype))
        for index, variable in enumerate(model.non_trainable_variables)
        if id(variable) not in weights
    ]


def compute_loss(model: keras.Model, chunk: Batch, prediction: Any, training: bool) -> Any:
    takes_mode = "training" in inspect.signature(model.compute_loss).parameters
    mode = {"training": training} if takes_mode else {}
    return model.compute_loss(chunk.x, chunk.y, prediction, chunk.sample_weight, **mode)


def loss_of(model: keras.Model, chunk: Batch, prediction: Any, training: bool) -> tf.Tensor:
    """Returns the compiled loss, penalties included, as it would be on one device."""
    loss = tf.cast(tf.reduce_sum(compute_loss(model, chunk, prediction, training)), tf.float64)
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    if replicas == 1:
        return loss
    # Inside a strategy's scope Keras divides all but a summed loss among the replicas.
    return loss + (replicas - 1) * (penalty_of(model) if "sum" in reductions(model) else loss)


def reductions(model: keras.Model) -> set[str]:
    """Returns how the compiled losses combine examples."""
    names = (getattr(loss, "reduction", None) for loss in keras.tree.flatten(model.loss))
    return {name if name in ("sum", "mean_with_sample_weight") else "mean" for name in names}


def penalty_of(model: keras.Model) -> Any:
    return sum(tf.cast(tf.reduce_sum(term), tf.float64) for term in model.losses)


class Traced:
    """Calls `function(chunk, *arrays)`, traced once for chunks of any number of rows."""

    def __init__(self, model: keras.Model, function: Callable[..., Any]) -> None:
        self._model, self._function = model, function
        self._any_rows = fixed_batch_size(model) is None
        self._specs: list[Any] = []
        self.graph: tf.Graph | None = None

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        leaves = tf.nest.flatten(tuple(chunk))
        given = [_as_tensors(leaf) for leaf in (*leaves, *arrays) if leaf is not None]
        with without_tf32():
            if self._model.run_eagerly:
                return self._unflattened(chunk)(*given)
            if len(given) != len(self._specs) or not all(map(_fits, self._specs, given)):
                self._trace(chunk, given, len(arrays))
            return self._concrete(*given)

    def _trace(self, chunk: Batch, given: list[Any], arrays: int) -> None:
        specs = [tf.type_spec_from_value(value) for value in given]
        if len(specs) == len(self._specs):
            pairs = zip(specs, self._specs, strict=True)
            specs = [new.most_specific_common_supertype([old]) or new for new, old in pairs]
        function = tf.function(self._unflattened(chunk), autograph=False)
        leaves = len(specs) - arrays
        if self._any_rows:
            try:
                loose = [*map(_with_any_rows, specs[:leaves]), *specs[leaves:]]
                self._concrete, specs = function.get_concrete_function(*loose), loose
            except (TypeError, ValueError):  # The model's own code may need the batch's size.
                self._any_rows = False
        if not self._any_rows:
            specs = [tf.type_spec_from_value(value) for value in given]
            self._concrete = function.get_concrete_function(*specs)
        self._specs, self.graph = specs, self._concrete.graph

    def _unflattened(self, chunk: Batch) -> Callable[..., Any]:
        """The result holds the chunk's structure, but none of its data."""
        layout = tf.nest.map_structure(lambda leaf: leaf is not None, tuple(chunk))

        def call(*given: Any) -> Any:
            rest = iter(given)
            parts = tf.nest.map_structure(lambda present: next(rest) if present else None, layout)
            return self._function(Batch(*parts), *rest)

        return call


def _fits(spec: Any, value: Any) -> bool:
    if isinstance(spec, tf.TensorSpec) and isinstance(value, tf.Tensor):
        return value.dtype == spec.dtype and spec.shape.is_compatible_with(value.shape)
    return bool(spec.is_compatible_with(value))


def _with_any_rows(spec: Any) -> Any:
    if isinstance(spec, tf.TensorSpec) and spec.shape.rank:
        return tf.TensorSpec([None, *spec.shape[1:]], spec.dtype)
    return spec


def _as_tensors(structure: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return tf.convert_to_tensor(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return tf.nest.map_structure(convert, structure)


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """A GPU's TF32 keeps three digits, too few to compare two losses or to resolve a curvature."""
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)
