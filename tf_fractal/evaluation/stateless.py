"""Runs a model and its compiled loss in a `keras.StatelessScope`, which discards all updates."""

import inspect
from collections.abc import Iterable
from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import Batch, as_tensors
from tf_fractal.evaluation import backends
from tf_fractal.model_layers import all_layers, fixed_batch_size
from tf_fractal.workers import strategy_of


def build(model: keras.Model, chunk: Batch) -> None:
    """Creates the variables that a model makes on first use, which a later scope would discard.

    Raises:
        ValueError: If the model is not compiled, wraps a PyTorch module or has nothing to train.
    """
    if not getattr(model, "compiled", False):
        raise ValueError(f"`model` must be compiled, with a loss. Received: model={model!r}")
    module = find_torch_module(model)
    if module is not None:
        raise ValueError(
            "To be measured, `model` must be made of Keras layers, since a `torch.nn.Module` "
            f"cannot run on a copy of its weights. Received: layer '{module.name}'"
        )
    if not model.built or (isinstance(model, keras.Sequential) and not model.weights):
        with strategy_of(model).scope(), keras.StatelessScope():
            model(as_tensors(chunk.x))
    if not model.trainable_weights:
        raise ValueError(f"`model` must have trainable weights. Received: model={model!r}")
    if len(keras.tree.flatten(chunk.y)) > 1:
        _build_loss_metrics(model, chunk)


def find_torch_module(model: keras.Model) -> keras.Layer | None:
    """Returns the first layer that wraps a PyTorch module, whose state no scope can protect."""
    for layer in all_layers(model):
        if isinstance(layer, keras.layers.TorchModuleWrapper):
            return layer
    return None


def scope(model: keras.Model, values: Iterable[tuple[keras.Variable, Any]]) -> keras.StatelessScope:
    """Returns a scope in which `values` stand in for variables, and no assignment is kept."""
    # Reading a distributed metric would wait for the other workers.
    metrics = [
        (variable, ops.zeros(variable.shape, variable.dtype))
        for variable in model.metrics_variables
    ]
    return keras.StatelessScope([*values, *metrics], collect_losses=True)


def seeded(model: keras.Model, seed: Any) -> list[tuple[keras.Variable, Any]]:
    """Returns states for the model's random generators, so that `seed` fixes the dropout masks."""
    weight_ids = set(map(id, model.weights))
    return [
        (variable, ops.cast(ops.stack([seed + index, 0]), variable.dtype))
        for index, variable in enumerate(model.non_trainable_variables)
        if id(variable) not in weight_ids
    ]


def loss_of(model: keras.Model, chunk: Batch, prediction: Any, training: bool) -> Any:
    """Returns the compiled loss, penalties included, as it would be on one device."""
    options = {}
    if "training" in inspect.signature(model.compute_loss).parameters:
        options["training"] = training
    loss = model.compute_loss(chunk.x, chunk.y, prediction, chunk.sample_weight, **options)
    loss = _total(loss)
    replicas = backends.replicas_in_scope()
    if replicas == 1:
        return loss
    # Inside a strategy's scope Keras divides all but a summed loss among the replicas.
    divided_part = penalty_of(model) if "sum" in reductions(model) else loss
    return loss + (replicas - 1) * divided_part


def penalty_of(model: keras.Model) -> Any:
    """Returns the sum of the regularisers' and the layers' own losses, after a call in a scope."""
    return sum(map(_total, model.losses))


def reductions(model: keras.Model) -> set[str]:
    """Returns the compiled losses' reductions: "sum", "mean_with_sample_weight" or "mean"."""
    names = (getattr(loss, "reduction", None) for loss in keras.tree.flatten(model.loss))
    return {name if name in ("sum", "mean_with_sample_weight") else "mean" for name in names}


def _total(loss: Any) -> Any:
    return ops.cast(ops.sum(loss), backends.sum_dtype())


def _build_loss_metrics(model: keras.Model, chunk: Batch) -> None:
    """Runs the loss once, since Keras then creates a metric for each of several outputs."""
    few_examples = next(chunk.split(fixed_batch_size(model) or 2))
    x, y, sample_weight = as_tensors(tuple(few_examples))
    # Within such a scope, a regulariser sees only the weights that the scope was given.
    weights = [(variable, variable) for variable in model.trainable_weights]
    with strategy_of(model).scope(), keras.StatelessScope(weights, collect_losses=True):
        model.compute_loss(x, y, model(x), sample_weight)
