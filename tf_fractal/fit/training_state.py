"""A snapshot of everything that a training step changes."""

from collections.abc import Iterable, Mapping
from typing import Any

import keras
import numpy as np
from keras.optimizers import Optimizer

from tf_fractal import keras_internals
from tf_fractal.fit import optimizers
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import read, sync_state
from tf_fractal.model_layers import all_layers


class TrainingState(Snapshot):
    """A snapshot of all that training changes: weights, statistics, seeds and optimizers.

    Args:
        model: The model.
        metrics: Whether to hold the metrics' variables too.
        values: A value for each variable, or None to read the present ones.
    """

    def __init__(
        self, model: keras.Model, metrics: bool = False, values: Iterable[Any] | None = None
    ) -> None:
        self._model = sync_state(model)
        self._model_variables = [*model.variables, *_unlisted_variables(model)]
        if metrics:
            self._model_variables += model.metrics_variables
        self._unbuilt = self._unbuilt_optimizers()
        super().__init__(self.followed(), values)

    def followed(self) -> list[Any]:
        """Returns the variables as of now, since an optimizer may have been built meanwhile."""
        variables = list(self._model_variables)
        for optimizer in optimizers.optimizers_of(sync_state(self._model)):
            variables += optimizers.variables_of(optimizer)
        return optimizers.unique(variables)

    def renew(self, given: Mapping[int, Any]) -> None:
        """Replaces the values, and notes which optimizers are still unbuilt."""
        self._unbuilt = self._unbuilt_optimizers()
        super().renew(given)

    def restore(self, keep_clock: bool = False) -> None:
        """Goes back to the state held.

        Args:
            keep_clock: Whether the optimizers' counters and rates stay, so that schedules go on.
        """
        model = sync_state(self._model)
        clock = Snapshot(())
        if keep_clock:
            clock = Snapshot(optimizers.counters_of(model) + optimizers.rate_variables(model))
        super().restore()
        built_since = [optimizer for optimizer in self._unbuilt if optimizer.built]
        if built_since:
            for optimizer in built_since:
                _reset(optimizer)
            super().restore()  # An unbuilt optimizer had a counter and a rate already.
        # Keras fills the averages at update 0, and copies them to the weights when `fit` ends.
        restart_averages(
            optimizer
            for optimizer in optimizers.rate_holders(model)
            if not read(optimizers.batch_counter(optimizer))
        )
        clock.restore()

    def _unbuilt_optimizers(self) -> list[Optimizer]:
        found = optimizers.optimizers_of(self._model)
        return [optimizer for optimizer in found if not optimizer.built]


def restart_averages(holders: Iterable[Optimizer]) -> None:
    """Sets the moving averages that `use_ema` keeps to the present weights."""
    for optimizer in holders:
        for variable, average in keras_internals.moving_averages(optimizer):
            average.assign(read(variable))


class _TorchBuffer:
    """Lets a snapshot treat a PyTorch module's buffer, such as a running mean, as a variable."""

    def __init__(self, tensor: Any) -> None:
        self.value = tensor

    def assign(self, value: Any) -> None:
        self.value.copy_(keras.ops.convert_to_tensor(value))


def _unlisted_variables(model: keras.Model) -> list[Any]:
    """Returns stateful layers' states and PyTorch modules' buffers, which Keras does not list."""
    variables: list[Any] = []
    for layer in all_layers(model):
        if getattr(layer, "stateful", False):
            states = keras.tree.flatten(getattr(layer, "states", None))
            variables += [state for state in states if isinstance(state, keras.Variable)]
    if keras.backend.backend() == "torch":
        variables += map(_TorchBuffer, model.buffers())
    return variables


def _reset(optimizer: Optimizer) -> None:
    """Gives an optimizer the values that it was built with, which only a fresh copy knows."""
    try:
        fresh = type(optimizer).from_config(optimizer.get_config())
        fresh.build(keras_internals.trained_variables(optimizer))
        values = Snapshot(optimizers.variables_of(fresh)).values
        Snapshot(optimizers.variables_of(optimizer), values).restore()
    except (NotImplementedError, TypeError, ValueError):  # A custom part may have no config.
        for variable in getattr(optimizer, "inner_optimizer", optimizer).variables:
            variable.assign(np.zeros(variable.shape, variable.dtype))
