"""The Keras optimizer: it keeps the rule's state in variables, and hands it the gradients."""

import collections
import functools
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal import checks, keras_internals
from tf_fractal.optimizer import backends, clock, learning, rule
from tf_fractal.optimizer.blocks import Tensor, arrange

FORMAT_VERSION = 2
_FORMAT_1_KEY = "tf_fractal"
_FEWEST_AVERAGED = 16  # updates


@functools.lru_cache(16)
def _compiled_step(update_rule: rule.Rule) -> Callable[..., Any]:
    """Models of one shape share it, as in a search over seeds or settings."""
    return backends.compiled(update_rule.step)


class _Workspace:
    """Keras would copy and track these containers if they were the optimizer's own attributes."""

    def __init__(self, variables: Sequence[Any], update_rule: rule.Rule, state: rule.Whole) -> None:
        self.variables, self.rule, self.state = list(variables), update_rule, state
        self.step = _compiled_step(update_rule)
        self.expected = 0
        self.arrived: dict[int, list[tuple[Tensor, Any]]] = collections.defaultdict(list)


@keras.saving.register_keras_serializable("tf_fractal")
class PreconditionedSGD(keras.optimizers.Optimizer):
    """An optimizer with no rate to tune. Use it wherever you would use `"adam"`.

    It learns the means, units and correlations of each layer's inputs from the gradients, and
    takes its steps as if those inputs were standardised and uncorrelated.

    Args:
        learning_rate: A multiple of the step that it chooses itself: a number, a schedule or a
            callable.
        weight_decay: Each update multiplies the weights by 1 − this × the step's size, which
            is at most 0.06 × `learning_rate`.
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
    ) -> None:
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
        if not callable(learning_rate):  # Format 1's rate, often 0, was no multiplier.
            keras_internals.rename_rate_in_checkpoints(self, "_multiplier")
        self._waiting: collections.deque[Sequence[Any]] = collections.deque(maxlen=1)

    def build(self, variables: Sequence[Any]) -> None:
        # The `.h5` loader builds for no variables, and then sets the weights. Both can wait.
        if self.built or not variables:
            return
        super().build(variables)
        dtypes = {keras.backend.standardize_dtype(variable.dtype) for variable in variables}
        dtype = "float64" if "float64" in dtypes else "float32"
        stacks, loose = arrange(variables, dtype)
        update_rule = rule.Rule(
            tuple(stacks),
            tuple(loose),
            shapes=tuple(tuple(variable.shape) for variable in variables),
            dtype=dtype,
            decayed=frozenset(i for i, v in enumerate(variables) if self._use_weight_decay(v)),
        )

        def slots(prefix: str, values: dict[str, np.ndarray]) -> dict[str, keras.Variable]:
            return {name: slot(f"{prefix}_{name}", values[name]) for name in sorted(values)}

        def slot(name: str, value: np.ndarray) -> keras.Variable:
            kind = "int32" if value.dtype == "int32" else dtype

            def fill(shape: Any, dtype: Any = None) -> Tensor:
                return ops.convert_to_tensor(value.astype(kind))

            return self.add_variable(value.shape, fill if value.any() else "zeros", kind, name=name)

        shared, states = update_rule.initial_state()
        state = rule.Whole(
            slots("shared", shared), [slots(f"stack_{n}", own) for n, own in enumerate(states)]
        )
        self._slots = keras.tree.flatten(state)  # `tf.train.Checkpoint` finds them here.
        self._workspace = _Workspace(variables, update_rule, state)
        if self._waiting:
            with backends.outside_any_graph():
                self.set_weights(self._waiting.pop())

    def apply(self, grads: Any, trainable_variables: Any = None) -> None:
        grads = list(grads)
        if trainable_variables is not None:
            trainable_variables = list(trainable_variables)
            if grads and not self.built:
                with keras.name_scope(self.name, caller=self):
                    self.build(trainable_variables)
        if self.built:
            space = self._workspace
            given = list(zip(grads, trainable_variables or space.variables, strict=False))
            space.arrived.clear()
            space.expected = sum(
                g is not None and not getattr(v, "overwrite_with_gradient", False) for g, v in given
            )
            if self.clipnorm or self.clipvalue:
                grads = self._scaled_to_limit(grads, [variable for _, variable in given])
        super().apply(grads, trainable_variables)

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        """Keras brings the gradients one by one, for each replica. The last sets off the step."""
        space = self._workspace
        arrived = space.arrived[self._get_variable_index(variable)]
        arrived.append((gradient, variable))
        if len(space.arrived) < space.expected:
            return
        own = {index: replicas[len(arrived) - 1] for index, replicas in space.arrived.items()}
        dtype, places = space.rule.dtype, range(len(space.variables))
        weights, state = space.step(
            [backends.dense(own[i][0], dtype) if i in own else None for i in places],
            [backends.dense(own[i][1] if i in own else space.variables[i], dtype) for i in places],
            self._read_state(),
            backends.dense(learning_rate, dtype),
            None if self.weight_decay is None else backends.dense(self.weight_decay, dtype),
        )
        for index, (_, target) in own.items():
            self.assign(target, weights[index])
        for slot, value in zip(self._slots, keras.tree.flatten(state), strict=True):
            self.assign(slot, value)

    def finalize_variable_values(self, var_list: Sequence[Any]) -> None:
        """Ends on the average of the recent weights. `fit` calls it; a loop of your own should.

        It does nothing if the rate has come down to a planned end, or if the weights have been set
        by others since the last update.
        """
        super().finalize_variable_values(var_list)
        if not self.built:
            return
        space, state = self._workspace, self._read_state()
        averaged, remaining, planned = map(self._number, ("averaged", "remaining", "planned"))
        space.state.shared["averaged"].assign(0)
        is_near_end = planned > 0 and 0 <= remaining <= clock.AVERAGED_SHARE * planned
        if self.use_ema or is_near_end or averaged < _FEWEST_AVERAGED:
            return
        weights = [backends.dense(variable, space.rule.dtype) for variable in space.variables]
        for stack, own in zip(space.rule.stacks, state.stacks, strict=True):
            if ops.any(learning.was_set(own["first_row"], stack.pack(weights).kernel)):
                return
        wanted = set(map(id, var_list))
        for index, average in space.rule.unpack(state, "average", weights).items():
            variable = space.variables[index]
            if id(variable) in wanted and getattr(variable, "constraint", None) is None:
                variable.assign(ops.cast(average, variable.dtype))

    def get_state(self) -> dict[str, Any]:
        """Returns the optimizer's variables as arrays, for `set_state`."""
        values = [ops.convert_to_numpy(variable) for variable in self.variables]
        return {"format_version": FORMAT_VERSION, "variables": values}

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes what `get_state` returned, in this release or an earlier one."""
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"PreconditionedSGD's state has format {state['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade tf_fractal."
            )
        if state["format_version"] == FORMAT_VERSION:
            self.set_weights(state["variables"])
            return
        updates = (state["tuning"] or {}).get("updates", 0)
        batches = updates * (self.gradient_accumulation_steps or 1)
        self.set_weights([int(self.variables[0].numpy()) or batches, 0.0])

    def set_weights(self, weights: Sequence[Any]) -> None:
        """If the optimizer is not built yet, they take effect when it is."""
        shapes = [tuple(np.shape(value)) for value in weights]
        is_format_1 = len(shapes) == 2 or (len(shapes) != len(self.variables) and (4,) in shapes)
        if not self.built:
            self._waiting.append([np.array(value) for value in weights])
        elif is_format_1:  # Its rate meant something else, and its factors are learnt again.
            batches = int(np.asarray(weights[0]))
            self.variables[0].assign(batches)
            self._workspace.state.shared["is_trained"].assign(float(batches > 0))
        else:
            super().set_weights(weights)

    def load_own_variables(self, store: Any) -> None:
        if _FORMAT_1_KEY in list(store.keys()):
            counter = json.loads(np.array(store[_FORMAT_1_KEY]).tobytes())["own"][0]
            if isinstance(counter, dict):
                counter = np.array(store[f"{_FORMAT_1_KEY}_{counter['__array__']}"])
            self.set_weights([counter, 0.0])
        else:
            super().load_own_variables(store)

    # What AutoFractal tells it, and asks of it. The optimizer must be built.

    def plan_run(self, planned: float, remaining: float) -> None:
        """Gives the updates in the whole run and in what is left of it, or infinity."""
        for name, updates in (("planned", planned), ("remaining", remaining)):
            self._workspace.state.shared[name].assign(updates if updates < math.inf else 0)

    def note_epoch(self, updates: int, rows: float, loss: float) -> None:
        """Gives the length and the mean loss of a pass over the data that has just ended."""
        space, epochs = self._workspace, self._number("epochs") + 1
        first = self._number("first_loss") if epochs > 1 else abs(loss)
        weights = sum(map(math.prod, space.rule.shapes))
        values = {
            "epoch": updates,
            "epochs": epochs,
            "first_loss": first,
            "repeats": clock.repeats(epochs, first, loss),
            "spare": weights / (weights + clock.WEIGHTS_PER_ROW * rows),
        }
        for name, value in values.items():
            space.state.shared[name].assign(value)

    def set_brake(self, factor: float) -> None:
        self._workspace.state.shared["brake"].assign(factor)

    def hold_next_update(self) -> None:
        """Makes it move nothing, and only note the gradients for `last_gradients`."""
        self._workspace.state.shared["is_held"].assign(1)

    def last_gradients(self, variables: Sequence[Any]) -> list[np.ndarray]:
        space = self._workspace
        state = keras.tree.map_structure(lambda slot: slot.value, space.state)
        values = space.rule.unpack(state, "momentum", space.variables)
        return [ops.convert_to_numpy(values[self._get_variable_index(v)]) for v in variables]

    def _apply_weight_decay(self, variables: Sequence[Any]) -> None:
        """The rule does it, since Keras's would follow the multiplier and not the step's size."""

    def _scaled_to_limit(self, grads: list[Any], variables: Sequence[Any]) -> list[Any]:
        """Gives a kernel and its bias one factor, which leaves Keras nothing to clip.

        Centring takes small differences of their entries, which clipping them apart would ruin.
        """
        space, grads = self._workspace, list(grads)
        limit = (self.clipnorm or self.clipvalue) * (self.loss_scale_factor or 1)
        known = {id(variable): index for index, variable in enumerate(space.variables)}
        places = {known.get(id(v)): n for n, v in enumerate(variables) if grads[n] is not None}
        for block in (block for stack in space.rule.stacks for block in stack.blocks):
            if block.bias is None or not {block.kernel, block.bias} <= places.keys():
                continue
            own = places[block.kernel], places[block.bias]
            parts = [backends.dense(grads[place], space.rule.dtype) for place in own]
            sizes = (ops.sqrt(ops.sum(x**2)) if self.clipnorm else ops.max(abs(x)) for x in parts)
            factor = limit / ops.maximum(ops.maximum(*sizes), limit)
            for place, part in zip(own, parts, strict=True):
                grads[place] = ops.cast(factor * part, variables[place].dtype)
        return grads

    def _read_state(self) -> rule.Whole:
        def read(slot: keras.Variable) -> Tensor:
            return backends.dense(slot.value, slot.dtype)

        return keras.tree.map_structure(read, self._workspace.state)

    def _number(self, name: str) -> float:
        return float(self._workspace.state.shared[name].numpy())
