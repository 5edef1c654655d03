"""Runs the pure `Update` on a model's variables, and keeps its state in Keras variables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.optimizer import backends, buckets
from tf_fractal.optimizer.backends import Tensor
from tf_fractal.optimizer.clock import Run
from tf_fractal.optimizer.gradients import is_overwritten
from tf_fractal.optimizer.layouts import blocks_of
from tf_fractal.optimizer.state import HOST_KEYS, RECORDS, state_key
from tf_fractal.optimizer.update import Update

# PyTorch compiles nothing, and an update's constants there belong to one device.
_CACHED_UPDATES = 0 if backends.IS_TORCH else 16


class StatefulUpdate:
    """Binds an `Update` to the variables that it trains, and to those that hold its state.

    Keras would copy and track these containers if they were attributes of the optimizer itself.

    Attributes:
        update: The pure update.
        variables: The model's trainable variables.
        slots: The optimizer's variable for each array of the state, by key.
    """

    def __init__(self, optimizer: keras.Optimizer, update: Update, variables: list[Any]) -> None:
        """Adds the state's variables to the optimizer."""
        self.update = update
        self.variables = variables
        self.slots: dict[str, keras.Variable] = {}
        indices = update.variable_shaped_keys()
        for key, value in update.initial_state(variables).items():
            reference = variables[indices[key]] if key in indices else None
            self.slots[key] = _add_slot(optimizer, key, value, update.dtype, reference)
        self._step, self._add_lags = _compile(update)

    def step(
        self, optimizer: keras.Optimizer, pairs: dict[int, tuple[Tensor, Any]], multiplier: Any
    ) -> None:
        """Makes one update, and assigns the new weights and the new state.

        Args:
            optimizer: The optimizer, whose `assign` suits the back end and the strategy.
            pairs: One replica's gradient and variable, for each index that has a gradient.
            multiplier: The present value of the user's `learning_rate`.
        """
        dtype = self.update.dtype
        state = self._read_state()
        gradients: list[Tensor | None] = [None] * len(self.variables)
        variables = list(self.variables)
        for index, (gradient, variable) in pairs.items():
            gradients[index] = backends.to_dense(gradient, dtype)
            variables[index] = variable
        weights = [backends.to_dense(variable, dtype) for variable in variables]
        age = state["clock"][0]
        earlier_updates = backends.read_if_age_is_zero(
            age, lambda: backends.to_dense(optimizer.iterations, dtype), 0.0
        )
        multiplier = backends.to_dense(multiplier, dtype)

        moved, changes = self._step(
            gradients, weights, state, earlier_updates, multiplier, optimizer.weight_decay
        )

        with backends.device_scope(on_host=True):
            for key in HOST_KEYS:
                optimizer.assign(self.slots[key], changes.pop(key))
        changes = {key: value for key, value in changes.items() if value is not state[key]}
        backends.assign_all(optimizer, [variables[index] for index in moved], list(moved.values()))
        backends.assign_all(optimizer, [self.slots[key] for key in changes], list(changes.values()))

    @property
    def shows_average(self) -> bool:
        """Whether the variables hold the averaged weights, and not the training weights."""
        return bool(self.read_record("clock").shows_average)

    def show_average(self, indices: Sequence[int], shown: bool) -> None:
        """Swaps the averaged weights into the variables with these indices, or out of them."""
        dtype = self.update.dtype
        weights = [backends.to_dense(variable, dtype) for variable in self.variables]
        sign = backends.constant(1 if shown else -1, dtype)
        shifted, marks = self._add_lags(weights, self._read_state(), sign)
        for index in indices:
            variable = self.variables[index]
            variable.assign(keras.ops.cast(shifted[index], variable.dtype))
        self.slots["marks"].assign(marks)
        self.set_fields("clock", shows_average=float(shown))

    def restart_average(self) -> None:
        """Makes the variables' present values both the training weights and their average."""
        for key, slot in self.slots.items():
            if key.endswith("_lag"):
                slot.assign(keras.ops.zeros(slot.shape, slot.dtype))
        self.set_fields("clock", shows_average=0.0)

    def momentum(self, index: int) -> np.ndarray:
        """Returns the momentum of the variable with this index, in the units of its gradient."""
        unit = self.read_record("scale").unit
        return unit * self.slots[state_key(index, "momentum")].numpy()

    def read_record(self, key: str) -> Any:
        """Returns the "clock", the "plan" or the "scale", as a record of NumPy scalars."""
        return RECORDS[key](*self.slots[key].numpy())

    def set_fields(self, key: str, **changes: float) -> None:
        """Changes some fields of the "clock" or the "plan"."""
        old = self.read_record(key)
        new = old._replace(**changes)
        if new != old:
            slot = self.slots[key]
            with backends.device_scope(on_host=True):
                slot.assign(np.array(new, slot.dtype))

    def _read_state(self) -> dict[str, Any]:
        return {key: backends.read(slot, key in HOST_KEYS) for key, slot in self.slots.items()}


def update_for(variables: Sequence[Any], run: Run, decayed: frozenset[int]) -> Update:
    """Returns the pure update for these Keras variables. The other arguments are `Update`'s."""
    dtypes = [keras.backend.standardize_dtype(variable.dtype) for variable in variables]
    blocks = []
    for block in blocks_of(variables):
        if is_overwritten(variables[block.variable]):
            continue
        if dtypes[block.variable] in ("float16", "bfloat16"):
            # Rounding changes such a variable after each step, as a constraint would.
            blocks.append(dataclasses.replace(block, is_projected=True))
        else:
            blocks.append(block)
    sharded = [index for index, variable in enumerate(variables) if _is_sharded(variable)]
    dtype = "float64" if "float64" in dtypes else "float32"
    return Update(buckets.grouped(blocks, sharded), run, dtype, decayed)


@functools.lru_cache(_CACHED_UPDATES)
def _compile(update: Update) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Returns the compiled `step` and `add_lags`, which all models of one shape share."""
    return backends.compiled(update.step), backends.compiled(update.add_lags)


def _add_slot(
    optimizer: keras.Optimizer, key: str, value: np.ndarray, dtype: str, reference: Any
) -> keras.Variable:
    """Adds the variable for one array of the state.

    An array that has the shape of a `reference` variable starts at 0. If their dtypes agree too, it
    is sharded like that variable.
    """
    if reference is None:
        with backends.device_scope(on_host=key in HOST_KEYS):
            return optimizer.add_variable(
                value.shape, lambda shape, dtype: value.astype(dtype), dtype, name=key
            )
    if keras.backend.standardize_dtype(reference.dtype) == dtype:
        return optimizer.add_variable_from_reference(reference, key)
    return optimizer.add_variable(value.shape, "zeros", dtype, name=key)


def _is_sharded(variable: Any) -> bool:
    """Returns whether `keras.distribution` splits the variable over devices."""
    distribution = keras.distribution.distribution()
    if not isinstance(distribution, keras.distribution.ModelParallel):
        return False
    return any(distribution.get_variable_layout(variable).axes)
