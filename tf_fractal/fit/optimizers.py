"""What the callbacks need to know about a model's optimizers."""

import warnings
from typing import Any

import keras
from keras.optimizers import LossScaleOptimizer, Optimizer

from tf_fractal.keras_internals import attributes_of_type
from tf_fractal.model_layers import all_layers
from tf_fractal.optimizer import PreconditionedSGD


def has_custom_step(model: keras.Model) -> bool:
    return getattr(model.train_step, "__func__", None) is not keras.Model.train_step


def optimizers_of(model: keras.Model, nested: bool = True) -> list[Optimizer]:
    """Returns the compiled optimizer, then others that a custom step or loop may be using."""
    compiled = getattr(model, "optimizer", None)
    found = [compiled] if isinstance(compiled, Optimizer) else []
    if has_custom_step(model) or not found:
        for owner in all_layers(model) if nested else [model]:
            found += attributes_of_type(owner, Optimizer)
    return list(dict.fromkeys(found))


def rate_holders(model: keras.Model) -> list[Optimizer]:
    """Returns the optimizers that make updates, out of loss scaling and `MultiOptimizer`."""
    return list(dict.fromkeys(each for outer in optimizers_of(model) for each in _within(outer)))


def preconditioned(model: keras.Model) -> list[PreconditionedSGD]:
    return [each for each in rate_holders(model) if isinstance(each, PreconditionedSGD)]


def loss_names(model: keras.Model) -> list[str]:
    """Returns those of the compiled losses, in lower case and in the order of `keras.tree`."""
    losses = keras.tree.flatten(getattr(model, "loss", None))
    return [str(getattr(x, "name", getattr(x, "__name__", x))).lower() for x in losses]


def variables_of(optimizer: Optimizer) -> list[keras.Variable]:
    """Returns all that it holds. `variables` misses some, such as Nadam's product of momenta."""
    stray = [
        each for inner in _within(optimizer) for each in attributes_of_type(inner, keras.Variable)
    ]
    return list({id(v): v for v in optimizer.variables + stray}.values())


def inner_optimizer(model: keras.Model) -> Optimizer:
    """Returns the compiled optimizer, without the loss scaling around it."""
    optimizer = getattr(model, "optimizer", None)
    if not isinstance(optimizer, Optimizer):
        raise ValueError(
            f"The model must be compiled with a Keras optimizer. Received: optimizer={optimizer!r}"
        )
    return _unscaled(optimizer)


def batch_counter(optimizer: Optimizer) -> keras.Variable:
    """Returns the count of applied batches; `iterations` differs when gradients accumulate."""
    return _unscaled(optimizer).variables[0]


def counters_of(model: keras.Model) -> list[keras.Variable]:
    """Returns every optimizer's count of batches, the compiled one's first."""
    counters = map(batch_counter, optimizers_of(model) + rate_holders(model))
    return list({id(counter): counter for counter in counters}.values())


def rate_variables(model: keras.Model) -> list[keras.Variable]:
    rates = [optimizer.learning_rate for optimizer in rate_holders(model)]
    return [rate for rate in rates if isinstance(rate, keras.Variable)]


def scales_loss(model: keras.Model) -> bool:
    return any(isinstance(each, LossScaleOptimizer) for each in optimizers_of(model))


def loss_scale_variables(model: keras.Model) -> list[keras.Variable]:
    """Returns the state of dynamic loss scaling, if the model has it."""
    optimizer = model.optimizer
    is_scaled = isinstance(optimizer, LossScaleOptimizer) and optimizer.built
    return [optimizer.step_counter, optimizer.dynamic_scale] if is_scaled else []


def accumulation_steps(optimizer: Optimizer) -> int:
    return optimizer.gradient_accumulation_steps or 1


def departure_from_plain_sgd(optimizer: Any) -> str | None:
    """Names what makes the update differ from minus the rate times the gradient."""
    if not isinstance(optimizer, keras.optimizers.SGD):
        return type(optimizer).__name__
    options = (
        "momentum",
        "weight_decay",
        "clipnorm",
        "clipvalue",
        "global_clipnorm",
        "ema_overwrite_frequency",
    )
    found = [f"{name}={value}" for name in options if (value := getattr(optimizer, name))]
    return f"SGD with {', '.join(found)}" if found else None


def require_settable_rate(model: keras.Model, callback: str) -> None:
    """Refuses the modes in which a callback cannot give each update its own rate."""
    optimizer = inner_optimizer(model)
    if hasattr(optimizer, "optimizers") or len(optimizers_of(model, nested=False)) > 1:
        raise ValueError(
            f"{callback} sets the rate, so the model must have one optimizer; give each its own "
            f"FractalSchedule. Received: {[type(each).__name__ for each in rate_holders(model)]}"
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
    batches = (params or {}).get("steps")
    done = epoch * batches if batches else "<batches done>"
    warnings.warn(
        f"Training starts at epoch {epoch} with a fresh optimizer, so the cycle restarts. To go "
        f"on where it stopped, load the optimizer's state too, or pass `initial_step={done}`.",
        stacklevel=2,
    )


def _unscaled(optimizer: Optimizer) -> Optimizer:
    return getattr(optimizer, "inner_optimizer", optimizer)


def _within(optimizer: Optimizer) -> list[Optimizer]:
    return list(getattr(inner := _unscaled(optimizer), "optimizers", [inner]))
