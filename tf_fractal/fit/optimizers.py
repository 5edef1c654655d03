"""What the callbacks need to know about a Keras optimizer."""

import warnings
from typing import Any

import keras


def inner_optimizer(model: keras.Model) -> keras.optimizers.Optimizer:
    """Returns the optimizer that holds the rate, which loss scaling wraps."""
    optimizer = getattr(model, "optimizer", None)
    if not isinstance(optimizer, keras.optimizers.Optimizer):
        raise ValueError(
            f"The model must be compiled with a Keras optimizer. Received: optimizer={optimizer!r}"
        )
    return getattr(optimizer, "inner_optimizer", optimizer)


def batch_counter(optimizer: keras.optimizers.Optimizer) -> keras.Variable:
    """Returns the count of applied batches; `iterations` differs when gradients accumulate."""
    return next(variable for variable in optimizer.variables if variable.name == "iteration")


def loss_scale_variables(model: keras.Model) -> list[keras.Variable]:
    """Returns the state of dynamic loss scaling, if the model has it."""
    return [v for v in model.optimizer.variables if v.name in ("dynamic_scale", "step_counter")]


def accumulation_steps(optimizer: keras.optimizers.Optimizer) -> int:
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
    if not isinstance(inner_optimizer(model).learning_rate, keras.Variable):
        raise ValueError(
            f"{callback} sets the rate, so the optimizer's `learning_rate` must be a number. "
            "Received a schedule or a function."
        )
    if model.steps_per_execution != 1 and keras.backend.backend() != "tensorflow":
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
