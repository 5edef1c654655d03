"""The Keras optimizer: it keeps the rule's state in variables, and hands it the gradients."""

import collections
import contextvars
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal import checks, keras_internals
from tf_fractal.optimizer import argument_checks, backends, buckets, formats
from tf_fractal.optimizer.backends import Tensor
from tf_fractal.optimizer.clock import MOST_STEPS, Clock, Run, TrainingPlan
from tf_fractal.optimizer.layouts import Block, blocks_of
from tf_fractal.optimizer.state import GradientScale
from tf_fractal.optimizer.update import ON_HOST, RECORDS, Update

_is_from_config = contextvars.ContextVar("is_from_config", default=False)


# PyTorch compiles nothing, and its constants belong to one device.
@functools.lru_cache(0 if backends.IS_EAGER else 16)
def _compiled(update: Update) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Models of one shape share them, as in a search over seeds or settings."""
    return backends.compiled(update.step), backends.compiled(update.shifted)


class _Workspace:
    """Keras would copy and track these containers if they were the optimizer's own attributes."""

    def __init__(self, variables: Sequence[Any], update: Update, slots: dict[str, Any]) -> None:
        self.variables = list(variables)
        self.update = update
        self.slots = slots
        self.step, self.shifted = _compiled(update)
        self.present: list[Any] = []  # the variables that have a gradient in the call under way
        self.arrived: dict[int, list[tuple[Tensor, Any]]] = collections.defaultdict(list)


@keras.saving.register_keras_serializable("tf_fractal")
class PreconditionedSGD(keras_internals.OptimizerHooks):
    """An optimizer with no rate to tune. Use it wherever you would use `"adam"`.

    It learns the means, units and correlations of each layer's inputs from the gradients, and
    takes its steps as if those inputs were standardized and uncorrelated. Every step is bounded.

    Example:
        >>> optimizer = PreconditionedSGD(total_steps=3000, steps_per_epoch=100)
        >>> weights = [keras.Variable([1.0, -1.0])]
        >>> optimizer.apply([keras.ops.array([0.5, -0.5])], weights)
        >>> round(optimizer.step_size, 2)
        0.08

    Args:
        learning_rate: A multiple of the step that it chooses itself: a number, a schedule or a
            callable.
        total_steps: The updates in the whole run, at whose end the step reaches zero. Later
            updates go on as without it. `AutoFractal` finds it out if it is not given.
        steps_per_epoch: The updates in one pass over the data, by which it times its own weight
            decay. `AutoFractal` finds it out if it is not given.
        weight_decay: Each update multiplies the weights by 1 − this × `step_size`.
        clipnorm: Scale each layer's gradient so that no variable's part exceeds this norm.
        clipvalue: Scale each layer's gradient so that no entry exceeds this size.
        global_clipnorm: Clip the whole gradient to this norm.
        use_ema: End on Keras's moving average of the weights, in place of its own average.
        ema_momentum: As for any Keras optimizer.
        ema_overwrite_frequency: As for any Keras optimizer.
        loss_scale_factor: A fixed loss scale, as for any Keras optimizer.
        gradient_accumulation_steps: Batches to average for each update.
        name: The optimizer's name.
    """

    def __init__(
        self,
        learning_rate: Any = 1.0,
        *,
        total_steps: int | None = None,
        steps_per_epoch: int | None = None,
        weight_decay: float | None = None,
        clipnorm: float | None = None,
        clipvalue: float | None = None,
        global_clipnorm: float | None = None,
        use_ema: bool = False,
        ema_momentum: float = 0.99,
        ema_overwrite_frequency: int | None = None,
        loss_scale_factor: float | None = None,
        gradient_accumulation_steps: int | None = None,
        name: str | None = None,
        **unknown: Any,
    ) -> None:
        argument_checks.refuse(unknown)
        sizes = {
            "clipnorm": clipnorm,
            "clipvalue": clipvalue,
            "global_clipnorm": global_clipnorm,
            "loss_scale_factor": loss_scale_factor,
        }
        given: dict[str, Any] = {
            k: checks.positive(k, x) for k, x in sizes.items() if x is not None
        }
        if weight_decay is not None:
            given["weight_decay"] = checks.between("weight_decay", weight_decay, 0) or None
        for key, count, fewest in (
            ("ema_overwrite_frequency", ema_overwrite_frequency, 1),
            ("gradient_accumulation_steps", gradient_accumulation_steps, 2),
        ):
            given[key] = None if count is None else checks.integer(key, count, fewest)
        if not callable(learning_rate):
            learning_rate = checks.between("learning_rate", learning_rate, 0)
        super().__init__(
            learning_rate=learning_rate,
            use_ema=checks.boolean("use_ema", use_ema),
            ema_momentum=checks.between("ema_momentum", ema_momentum, 0, 1),
            name=name,
            **given,
        )
        self.total_steps = _count("total_steps", total_steps)
        self.steps_per_epoch = _count("steps_per_epoch", steps_per_epoch)
        # Earlier formats had other variables in those places, and format 1's rate was no multiple.
        keras_internals.hide_from_checkpoints(self, "_variables")
        if not callable(learning_rate):
            self._multiplier = keras_internals.hide_from_checkpoints(self, "_learning_rate")
        if not _is_from_config.get():  # A stored rate may have been lowered in training.
            argument_checks.warn_if_meant_for_adam(learning_rate)
        self._waiting: collections.deque[Callable[[], None]] = collections.deque(maxlen=1)
        self._early_plan: tuple[tuple[str, float], ...] = ()  # what it is told before it is built

    def get_config(self) -> dict[str, Any]:
        plan = {"total_steps": self.total_steps, "steps_per_epoch": self.steps_per_epoch}
        return super().get_config() | plan

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        token = _is_from_config.set(True)
        try:
            return super().from_config(config, custom_objects)
        finally:
            _is_from_config.reset(token)

    @property
    def learning_rate(self) -> Any:
        """The multiple of its own step that it takes."""
        return super().learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: Any) -> None:
        keras.Optimizer.learning_rate.fset(self, rate)
        if not callable(rate) and not self.variables[0].numpy():  # as by `LearningRateScheduler`
            argument_checks.warn_if_meant_for_adam(rate)

    @property
    def step_size(self) -> float:
        """The size that it chose for the last update, times `learning_rate`; 0 before the first."""
        return float(self.step_size_variable.numpy()) if self.built else 0.0

    def build(self, variables: Sequence[Any]) -> None:
        # The `.h5` loader builds for no variables, and then sets the weights. Both can wait.
        if self.built or not variables:
            return
        variables = list({id(variable): variable for variable in variables}.values())
        super().build(variables)
        self._keras_count = len(self.variables)
        dtypes = {keras.backend.standardize_dtype(variable.dtype) for variable in variables}
        blocks = [b for b in blocks_of(variables) if not _is_overwritten(variables[b.variable])]
        # Rounding changes a half-precision variable after each step, as a constraint would.
        blocks = [_projected(b) if "16" in str(variables[b.variable].dtype) else b for b in blocks]
        update = Update(
            buckets.grouped(blocks, [i for i, v in enumerate(variables) if _is_sharded(v)]),
            Run.of(variables, total_steps=self.total_steps, steps_per_epoch=self.steps_per_epoch),
            dtype="float64" if "float64" in dtypes else "float32",
            decayed=frozenset(i for i, v in enumerate(variables) if self.is_decayed(v)),
        )
        owners = {name: variables[place] for name, place in update.variable_fields().items()}
        slots = {
            name: self._add_slot(name, value, update.dtype, owners.get(name))
            for name, value in update.first_state(variables).items()
        }
        self._slots = dict(slots)  # `tf.train.Checkpoint` finds them here, by name.
        self._workspace = _Workspace(variables, update, slots)
        with backends.outside_any_graph():
            if self._waiting:
                self._waiting.pop()()
            if self._early_plan:
                self.set_plan(**dict(self._early_plan))

    def _add_slot(self, name: str, value: np.ndarray, dtype: str, owner: Any) -> keras.Variable:
        """Adds a variable of the state. One with an owner has its shape, and is sharded alike."""
        if owner is not None and keras.backend.standardize_dtype(owner.dtype) == dtype:
            return self.add_variable_from_reference(owner, name)
        initializer = "zeros" if owner is not None else lambda shape, dtype: value.astype(dtype)
        with backends.beside_the_clock(name in ON_HOST):
            return self.add_variable(value.shape, initializer, dtype, name=name)

    @backends.uncompiled
    def apply(self, grads: Any, trainable_variables: Any = None) -> None:
        grads = list(grads)
        if trainable_variables is not None:
            grads, trainable_variables = _each_once(grads, list(trainable_variables))
            if grads and not self.built:
                with keras.name_scope(self.name, caller=self):
                    self.build(trainable_variables)
        if self.built:
            space = self._workspace
            given = zip(grads, trainable_variables or space.variables, strict=False)
            space.present = [v for g, v in given if g is not None and not _is_overwritten(v)]
            space.arrived.clear()
        super().apply(grads, trainable_variables)

    def clipped(self, gradients: list[Any]) -> list[Any]:
        """Gives a kernel and its bias one factor, which leaves Keras nothing to clip.

        Centring takes small differences of their entries, which clipping them apart would ruin.
        """
        space, limit = self._workspace, self.clipnorm or self.clipvalue
        if not limit:
            return gradients
        own = dict(zip(map(self.place_of, space.present), gradients, strict=True))
        # A GRU's two kernels share one bias.
        sharing: dict[int, set[int]] = collections.defaultdict(set)
        for block in space.update.blocks:
            if block.bias is not None and set(block.places) <= own.keys():
                sharing[block.bias].update(block.places)
        for places in sharing.values():
            parts = {i: backends.dense(own[i], space.update.dtype) for i in sorted(places)}
            sizes = [
                ops.sqrt(ops.sum(x * x)) if self.clipnorm else ops.max(abs(x))
                for x in parts.values()
            ]
            factor = limit / ops.maximum(functools.reduce(ops.maximum, sizes), limit)
            own |= {i: ops.cast(factor * x, space.variables[i].dtype) for i, x in parts.items()}
        return list(own.values())

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        """Keras brings the gradients one by one, for each replica. The last sets off the step."""
        space = self._workspace
        arrived = space.arrived[self.place_of(variable)]
        arrived.append((gradient, variable))
        if len(space.arrived) < len(space.present):
            return
        own = {index: replicas[len(arrived) - 1] for index, replicas in space.arrived.items()}
        dtype = space.update.dtype
        state = self._read_state()
        gradients: list[Tensor | None] = [None] * len(space.variables)
        targets = list(space.variables)
        for place, (own_gradient, target) in own.items():
            gradients[place] = backends.dense(own_gradient, dtype)
            targets[place] = target
        moved, changes = space.step(
            gradients,
            [backends.dense(target, dtype) for target in targets],
            state,
            backends.read_if_age_is_zero(state["clock"][0], self._count_updates, 0.0),
            backends.dense(learning_rate, dtype),
            self.weight_decay,
        )
        with backends.beside_the_clock():
            for name in ON_HOST:
                self.assign(space.slots[name], changes.pop(name))
        changed = [name for name, value in changes.items() if value is not state[name]]
        backends.assign_all(self, [targets[place] for place in moved], list(moved.values()))
        backends.assign_all(self, [space.slots[x] for x in changed], [changes[x] for x in changed])

    def finalize_variable_values(self, var_list: Sequence[Any]) -> None:
        """Ends on the average of the recent weights. `fit` calls it; a loop of your own should.

        It does nothing if the weights have been set by others since the last update. It warns if
        any update since the last call had a gradient that was not finite.
        """
        super().finalize_variable_values(var_list)
        if self.built:
            self.show_average(var_list)
            for name, slot in self._workspace.slots.items():
                if name.endswith("_lag"):
                    slot.assign(ops.zeros(slot.shape, slot.dtype))
            self._set_fields("clock", shows_average=0.0)
            skipped = int(self.skipped_variable.numpy())
            if skipped:
                self.skipped_variable.assign(0.0)
                warnings.warn(
                    f"PreconditionedSGD passed over {skipped} update(s) whose gradient was not "
                    "finite. `InstabilityMonitor()` looks for the cause.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    # What AutoFractal tells it, and asks of it.

    @property
    def step_size_variable(self) -> keras.Variable:
        """The variable that holds `step_size`."""
        return self._workspace.slots["step_size"]

    @property
    def skipped_variable(self) -> keras.Variable:
        """The variable that counts the gradients that were not finite."""
        return self._workspace.slots["skipped"]

    @property
    def plan(self) -> TrainingPlan:
        """What the callback has told it."""
        if not self.built:
            return TrainingPlan(**dict(self._early_plan))
        return TrainingPlan(*self._workspace.slots["plan"].numpy().tolist())

    def set_plan(self, **changes: float) -> None:
        """Changes some fields of `plan`."""
        if self.built:
            self._set_fields("plan", **changes)
        else:
            self._early_plan = tuple((dict(self._early_plan) | changes).items())

    def show_average(self, variables: Sequence[Any] | None = None, shown: bool = True) -> None:
        """Puts the average in place of the training weights, or with `shown=False` the reverse."""
        space = self._workspace
        if self.use_ema or Clock(*space.slots["clock"].numpy()).shows_average == shown:
            return
        dtype = space.update.dtype
        weights = [backends.dense(variable, dtype) for variable in space.variables]
        sign = backends.constant(1 if shown else -1, dtype)
        moved, marks = space.shifted(weights, self._read_state(), sign)
        for variable in variables or space.variables:
            variable.assign(ops.cast(moved[self.place_of(variable)], variable.dtype))
        space.slots["marks"].assign(marks)
        self._set_fields("clock", shows_average=float(shown))

    def last_gradients(self, variables: Sequence[Any]) -> list[np.ndarray]:
        """Returns the gradients of an update that was held."""
        slots = self._workspace.slots
        unit = GradientScale(*slots["scale"].numpy()).unit
        momenta = (slots[buckets.key(self.place_of(each), "momentum")] for each in variables)
        return [unit * momentum.numpy() for momentum in momenta]

    # Saving and loading.

    def get_state(self) -> dict[str, Any]:
        """Returns the optimizer's variables as arrays by name, for `set_state`."""
        values = {name: np.array(variable.numpy()) for name, variable in self._by_name().items()}
        return {"format_version": formats.FORMAT_VERSION, "variables": _fields_of(values)}

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes what `get_state` returned, in this release or an earlier one."""
        if (version := state["format_version"]) > formats.FORMAT_VERSION:
            raise ValueError(
                f"PreconditionedSGD's state has format {version}, and this release reads up to "
                f"{formats.FORMAT_VERSION}. Upgrade tf_fractal."
            )
        if version == 1:
            batches = formats.batches_in_format_1_state(
                state, self.gradient_accumulation_steps or 1
            )
            self.set_weights([int(self.variables[0].numpy()) or batches, 0.0])
        elif version == 2:
            self.set_weights(state["variables"])
        else:
            self._load(state["variables"])

    def set_weights(self, weights: Sequence[Any]) -> None:
        """If the optimizer is not built yet, they take effect when it is."""
        values = [np.array(value) for value in weights]
        if not self.built:
            self._waiting.append(functools.partial(self.set_weights, values))
        elif [value.shape for value in values] == [tuple(v.shape) for v in self.variables]:
            super().set_weights(values)
        elif not self._load_older_list(values):
            raise ValueError(
                f"`weights` must match the optimizer's {len(self.variables)} variables in number "
                f"and in shape. Received: {len(values)} arrays"
            )

    def save_own_variables(self, store: Any) -> None:
        for name, value in self.get_state()["variables"].items():
            store[name] = value

    def load_own_variables(self, store: Any) -> None:
        names = list(store.keys())
        if (own := formats.from_format_1_store(store)) is not None:
            self._load({"0": own[0]})
        elif all(map(str.isdigit, names)):
            self._load_numbered([np.array(store[str(place)]) for place in range(len(names))])
        else:
            self._load({name: np.array(store[name]) for name in names})

    def _load_numbered(self, values: list[Any]) -> None:
        """Takes a file's variables that have no names: an earlier release's, or another kind's."""
        if not self.built and len(values) > 2:
            self._waiting.append(functools.partial(self._load_numbered, values))
        elif len(values) > 2 and not self._load_older_list(values):
            warnings.warn(
                f"The stored state is another optimizer's, so '{self.name}' starts afresh.",
                stacklevel=2,
            )

    def _load_older_list(self, values: list[Any]) -> bool:
        """Loads the values, and returns True, if an earlier release made that list."""
        trained = self._workspace.variables if self.built else ()
        own = formats.from_list(values, self._keras_count, {tuple(x.shape) for x in trained})
        if own is not None:
            self._load({str(place): value for place, value in enumerate(own)})
        return own is not None

    def _load(self, values: Mapping[str, Any]) -> None:
        """What the values lack starts afresh, so a new field breaks no file."""
        if not self.built:
            self._waiting.append(functools.partial(self._load, values))
            return
        values = formats.upgraded(values)
        variables = self._by_name()
        first = self._workspace.update.first_state(self._workspace.variables)
        arrays = {
            name: np.array(first[name], v.dtype) if name in first else np.array(v.numpy())
            for name, v in variables.items()
        }
        known = _fields_of(arrays)
        if any(name not in known or np.shape(x) != known[name].shape for name, x in values.items()):
            warnings.warn(
                f"The stored state of optimizer '{self.name}' is for other variables, so only its "
                "count of updates is loaded.",
                stacklevel=3,
            )
            values = {"0": values["0"]}
        for name, value in values.items():
            known[name][...] = value
        for name, variable in variables.items():
            with backends.beside_the_clock(name in ON_HOST):
                variable.assign(arrays[name])

    def _by_name(self) -> dict[str, Any]:
        """Keras's own variables go by their places, as in any Keras optimizer."""
        own = self.variables[: self._keras_count] if self.built else self.variables
        return {str(place): v for place, v in enumerate(own)} | (
            self._workspace.slots if self.built else {}
        )

    def _read_state(self) -> dict[str, Any]:
        slots = self._workspace.slots
        return {name: backends.read(slot, name in ON_HOST) for name, slot in slots.items()}

    def _count_updates(self) -> Tensor:
        return backends.dense(self.iterations, self._workspace.update.dtype)

    def _set_fields(self, name: str, **changes: float) -> None:
        slot = self._workspace.slots[name]
        old = RECORDS[name](*slot.numpy())
        new = old._replace(**changes)
        if new != old:
            with backends.beside_the_clock():
                slot.assign(np.array(new, slot.dtype))


def _projected(block: Block) -> Block:
    return dataclasses.replace(block, is_projected=True)


def _count(name: str, value: Any) -> int | None:
    return None if value is None else checks.integer(name, value, 1, MOST_STEPS)


def _fields_of(arrays: dict[str, Any]) -> dict[str, Any]:
    """Gives each field of the state its own name, and a view of its part of an array."""
    fields = {}
    for name, array in arrays.items():
        record = RECORDS.get(name.rpartition("_")[2])
        if record is None:
            fields[name] = array
        else:
            fields |= {f"{name}_{field}": array[..., i] for i, field in enumerate(record._fields)}
    return fields


def _each_once(gradients: list[Any], variables: list[Any]) -> tuple[list[Any], list[Any]]:
    """A variable that is listed twice gets the sum of its gradients, as if it were used twice."""
    if len(set(map(id, variables))) == len(variables):
        return gradients, variables
    sums: dict[int, Any] = dict.fromkeys(map(id, variables))
    for gradient, variable in zip(gradients, variables, strict=True):
        if gradient is not None:
            earlier, own = sums[id(variable)], backends.dense(gradient, variable.dtype)
            sums[id(variable)] = own if earlier is None else earlier + own
    return list(sums.values()), list({id(variable): variable for variable in variables}.values())


def _is_overwritten(variable: Any) -> bool:
    """A float8 layer's scales are set to their gradients, by Keras."""
    return getattr(variable, "overwrite_with_gradient", False)


def _is_sharded(variable: Any) -> bool:
    distribution = keras.distribution.distribution()
    if not isinstance(distribution, keras.distribution.ModelParallel):
        return False
    return any(distribution.get_variable_layout(variable).axes)
