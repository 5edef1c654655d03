"""Finds a model's optimizers, and reads their counters, rates and settings."""

import warnings
from collections.abc import Iterable
from typing import Any

import keras
from keras.optimizers import LossScaleOptimizer, Optimizer

from tf_fractal.keras_internals import attributes_of_type
from tf_fractal.model_layers import all_layers
from tf_fractal.optimizer import PreconditionedSGD

_NOT_PLAIN_SGD = (
    "momentum",
    "weight_decay",
    "clipnorm",
    "clipvalue",
    "global_clipnorm",
    "ema_overwrite_frequency",
)


def has_custom_step(model: keras.Model) -> bool:
    """Returns whether the model overrides `train_step`."""
    return getattr(model.train_step, "__func__", None) is not keras.Model.train_step


def optimizers_of(model: keras.Model, nested: bool = True) -> list[Optimizer]:
    """Returns the compiled optimizer, then others that a custom step or loop may be using.

    Args:
        model: The model.
        nested: Whether to look among the attributes of its layers too.
    """
    compiled = getattr(model, "optimizer", None)
    found = [compiled] if isinstance(compiled, Optimizer) else []
    if has_custom_step(model) or not found:
        owners = all_layers(model) if nested else [model]
        for owner in owners:
            found += attributes_of_type(owner, Optimizer)
    return unique(found)


def rate_holders(model: keras.Model) -> list[Optimizer]:
    """Returns the optimizers that hold a learning rate and make updates, without their wrappers."""
    return unique(inner for outer in optimizers_of(model) for inner in _unwrapped(outer))


def preconditioned(model: keras.Model) -> list[PreconditionedSGD]:
    """Returns those of the model's optimizers that are a `PreconditionedSGD`."""
    holders = rate_holders(model)
    return [optimizer for optimizer in holders if isinstance(optimizer, PreconditionedSGD)]


def inner_optimizer(model: keras.Model) -> Optimizer:
    """Returns the compiled optimizer, without the loss scaling around it."""
    optimizer = getattr(model, "optimizer", None)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(
            f"The model must be compiled with a Keras optimizer. Received: optimizer={optimizer!r}"
        )
    return _without_loss_scaling(optimizer)


def loss_names(model: keras.Model) -> list[str]:
    """Returns the names of the compiled losses, in lower case and in the order of `keras.tree`."""
    names = []
    for loss in keras.tree.flatten(getattr(model, "loss", None)):
        function_name = getattr(loss, "__name__", loss)
        names.append(str(getattr(loss, "name", function_name)).lower())
    return names


def variables_of(optimizer: Optimizer) -> list[keras.Variable]:
    """Returns all of an optimizer's variables, even those that Keras does not list, as Nadam's."""
    variables = list(optimizer.variables)
    for inner in _unwrapped(optimizer):
        variables += attributes_of_type(inner, keras.Variable)
    return unique(variables)


def batch_counter(optimizer: Optimizer) -> keras.Variable:
    """Returns the count of applied batches. `iterations` differs when gradients accumulate."""
    return _without_loss_scaling(optimizer).variables[0]


def counters_of(model: keras.Model) -> list[keras.Variable]:
    """Returns every optimizer's count of batches, the compiled one's first."""
    return unique(map(batch_counter, optimizers_of(model) + rate_holders(model)))


def rate_variables(model: keras.Model) -> list[keras.Variable]:
    """Returns the learning rates that are variables, and not schedules or functions."""
    rates = [optimizer.learning_rate for optimizer in rate_holders(model)]
    return [rate for rate in rates if isinstance(rate, keras.Variable)]


def scales_loss(model: keras.Model) -> bool:
    """Returns whether any of the model's optimizers uses dynamic loss scaling."""
    return any(isinstance(optimizer, LossScaleOptimizer) for optimizer in optimizers_of(model))


def loss_scale_variables(model: keras.Model) -> list[keras.Variable]:
    """Returns the state of dynamic loss scaling, if the compiled optimizer has it."""
    optimizer = model.optimizer
    if isinstance(optimizer, LossScaleOptimizer) and optimizer.built:
        return [optimizer.step_counter, optimizer.dynamic_scale]
    return []


def accumulation_steps(optimizer: Optimizer) -> int:
    """Returns the batches in one update."""
    return optimizer.gradient_accumulation_steps or 1


def departure_from_plain_sgd(optimizer: Any) -> str | None:
    """Names what makes the update differ from minus the rate times the gradient, if anything."""
    if not isinstance(optimizer, keras.optimizers.SGD):
        return type(optimizer).__name__
    options = {name: getattr(optimizer, name) for name in _NOT_PLAIN_SGD}
    in_use = [f"{name}={value}" for name, value in options.items() if value]
    return f"SGD with {', '.join(in_use)}" if in_use else None


def require_settable_rate(model: keras.Model, callback: str) -> None:
    """Raises `ValueError` unless the named callback can give each update its own rate."""
    optimizer = inner_optimizer(model)
    if hasattr(optimizer, "optimizers") or len(optimizers_of(model, nested=False)) > 1:
        names = [type(holder).__name__ for holder in rate_holders(model)]
        raise ValueError(
            f"{callback} sets the rate, so the model must have one optimizer; give each its own "
            f"FractalSchedule. Received: {names}"
        )
    if not isinstance(optimizer.learning_rate, keras.Variable):
        raise ValueError(
            f"{callback} sets the rate, so the optimizer's `learning_rate` must be a number. "
            "Received a schedule or a function."
        )
    if model.steps_per_execution != 1 and keras.backend.backend() == "jax":
        raise ValueError(
            f"{callback} sets the rate before each update, so on this back end "
            "`steps_per_execution` must be 1; FractalSchedule has no such limit. "
            f"Received: steps_per_execution={model.steps_per_execution}"
        )


def warn_of_restart(epoch: int, params: dict[str, Any] | None) -> None:
    """Warns that a run resumes at a later epoch with an optimizer that has made no step."""
    batches = (params or {}).get("steps")
    done = epoch * batches if batches else "<batches done>"
    warnings.warn(
        f"Training starts at epoch {epoch} with a fresh optimizer, so the cycle restarts. To go "
        f"on where it stopped, load the optimizer's state too, or pass `initial_step={done}`.",
        stacklevel=2,
    )


def unique(items: Iterable[Any]) -> list[Any]:
    """Returns each object once, in order. It goes by identity, since variables overload `==`."""
    return list({id(item): item for item in items}.values())


def _without_loss_scaling(optimizer: Optimizer) -> Optimizer:
    return getattr(optimizer, "inner_optimizer", optimizer)


def _unwrapped(optimizer: Optimizer) -> list[Optimizer]:
    """Returns the optimizers within loss scaling and `MultiOptimizer`."""
    inner = _without_loss_scaling(optimizer)
    return list(getattr(inner, "optimizers", [inner]))
