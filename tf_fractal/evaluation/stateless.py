"""Runs a model on a chunk of data, and leaves its weights, statistics, metrics and seeds alone."""

import inspect
from collections.abc import Iterable
from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import Batch, as_tensors
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.model_layers import all_layers, fixed_batch_size
from tf_fractal.workers import strategy_of


def build(model: keras.Model, chunk: Batch) -> None:
    """Refuses a model that cannot be measured, and creates its lazily made variables."""
    if not getattr(model, "compiled", False):
        raise ValueError(f"`model` must be compiled, with a loss. Received: model={model!r}")
    for layer in all_layers(model):
        if isinstance(layer, keras.layers.TorchModuleWrapper):
            raise ValueError(
                "To be measured, `model` must be made of Keras layers, since a `torch.nn.Module` "
                f"cannot run on a copy of its weights. Received: layer '{layer.name}'"
            )
    if not model.built or (isinstance(model, keras.Sequential) and not model.weights):
        with strategy_of(model).scope(), keras.StatelessScope():
            model(as_tensors(chunk.x))
    if not model.trainable_weights:
        raise ValueError(f"`model` must have trainable weights. Received: model={model!r}")
    if len(keras.tree.flatten(chunk.y)) > 1:  # Each output's loss gets a metric, on its first use.
        chunk = Batch(*as_tensors(tuple(next(chunk.split(fixed_batch_size(model) or 2)))))
        # Within such a scope, a regulariser sees only the weights that the scope was given.
        weights = [(variable, variable) for variable in model.trainable_weights]
        with strategy_of(model).scope(), keras.StatelessScope(weights, collect_losses=True):
            model.compute_loss(chunk.x, chunk.y, model(chunk.x), chunk.sample_weight)


def sum_dtype() -> str:
    """Returns the type in which losses are added up. Only TensorFlow always has float64."""
    return "float64" if IS_TENSORFLOW or keras.config.floatx() == "float64" else "float32"


def replicas_in_scope() -> int:
    """Returns among how many replicas Keras divides a loss, here and now."""
    return tf.distribute.get_strategy().num_replicas_in_sync if IS_TENSORFLOW else 1


def scope(model: keras.Model, values: Iterable[tuple[keras.Variable, Any]]) -> keras.StatelessScope:
    """Stands values in for some of the model's variables. Nothing that it assigns is kept."""
    # Reading a distributed metric would wait for the other workers.
    metrics = [(v, ops.zeros(v.shape, v.dtype)) for v in model.metrics_variables]
    return keras.StatelessScope([*values, *metrics], collect_losses=True)


def seeded(model: keras.Model, seed: Any) -> list[tuple[keras.Variable, Any]]:
    """Returns states for the model's random generators, so that `seed` fixes the dropout masks."""
    weights = set(map(id, model.weights))
    return [
        (variable, ops.cast(ops.stack([seed + index, 0]), variable.dtype))
        for index, variable in enumerate(model.non_trainable_variables)
        if id(variable) not in weights
    ]


def compute_loss(model: keras.Model, chunk: Batch, prediction: Any, training: bool) -> Any:
    takes_mode = "training" in inspect.signature(model.compute_loss).parameters
    mode = {"training": training} if takes_mode else {}
    return model.compute_loss(chunk.x, chunk.y, prediction, chunk.sample_weight, **mode)


def loss_of(model: keras.Model, chunk: Batch, prediction: Any, training: bool) -> Any:
    """Returns the compiled loss, penalties included, as it would be on one device."""
    loss = ops.cast(ops.sum(compute_loss(model, chunk, prediction, training)), sum_dtype())
    replicas = replicas_in_scope()
    if replicas == 1:
        return loss
    # Inside a strategy's scope Keras divides all but a summed loss among the replicas.
    return loss + (replicas - 1) * (penalty_of(model) if "sum" in reductions(model) else loss)


def reductions(model: keras.Model) -> set[str]:
    """Returns how the compiled losses combine examples."""
    names = (getattr(loss, "reduction", None) for loss in keras.tree.flatten(model.loss))
    return {name if name in ("sum", "mean_with_sample_weight") else "mean" for name in names}


def penalty_of(model: keras.Model) -> Any:
    return sum(ops.cast(ops.sum(term), sum_dtype()) for term in model.losses)
