"""`PreconditionedSGD`, the Keras optimizer around the update rule."""

import contextvars
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal import checks, keras_internals
from tf_fractal.optimizer import argument_checks, backends, formats, gradients, saving, stateful
from tf_fractal.optimizer.argument_checks import optional
from tf_fractal.optimizer.clock import MAX_STEPS, Run, TrainingPlan

_is_from_config = contextvars.ContextVar("is_from_config", default=False)
_UNBUILT_VARIABLE_COUNT = 2  # An unbuilt Keras optimizer has only its count and its rate.


@dataclasses.dataclass
class _Deferred:
    """Holds what the optimizer was given before it was built.

    Attributes:
        load: A function that loads the last state that it was given.
        plan: The fields of the training plan that were set.
    """

    load: Callable[[], None] | None = None
    plan: dict[str, float] = dataclasses.field(default_factory=dict)


@keras.saving.register_keras_serializable("tf_fractal")
class PreconditionedSGD(keras_internals.OptimizerHooks):
    """An optimizer with no learning rate to tune. Use it wherever you would use `"adam"`.

    It estimates the means, scales and correlations of each layer's inputs from the gradients, and
    takes its steps as if those inputs were standardized and uncorrelated. Every step is bounded, a
    gradient that is not finite is skipped, and `fit` ends on an average of the recent weights.

    It does best when it knows the length of the run. Either add `AutoFractal()` to the callbacks
    of `fit`, or give `total_steps` and `steps_per_epoch`.

    Args:
        learning_rate: A factor on the step that the optimizer chooses: a number, a schedule or a
            callable. Leave it at 1, and do not carry over a rate that suited Adam.
        total_steps: The number of updates in the whole run, up to 2²⁴. The step falls to zero
            there, and later updates go on as if it had not been given.
        steps_per_epoch: The number of updates in one pass over the data. The optimizer's own
            weight decay then waits until examples repeat.
        weight_decay: If set, each update also multiplies the weights by 1 − this × `step_size`.
        clipnorm: If set, each layer's gradient is scaled so that no variable's part exceeds this
            norm. A kernel and its bias share one factor.
        clipvalue: If set, each layer's gradient is scaled so that no entry exceeds this size.
        global_clipnorm: If set, the whole model's gradient is clipped to this norm.
        use_ema: Whether to end on Keras's moving average of the weights, in place of the
            optimizer's own average.
        ema_momentum: The momentum of Keras's moving average, under `use_ema`.
        ema_overwrite_frequency: If set, Keras's moving average replaces the weights once in this
            many updates, under `use_ema`.
        loss_scale_factor: If set, a fixed factor on the loss, by which the gradients are divided
            again. It prevents underflow under mixed precision.
        gradient_accumulation_steps: If set, each update takes the mean gradient of this many
            batches.
        name: The optimizer's name.
        **kwargs: Accepted only to explain why arguments such as `beta_1` do not apply.

    Raises:
        TypeError: If an argument is unknown, or has the wrong type.
        ValueError: If an argument is out of range.

    Examples:
        The features here are far from standardized.

        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> keras.utils.set_random_seed(0)
        >>> x = np.random.normal(loc=[0, 50], scale=[1, 10], size=(640, 2))
        >>> y = x[:, :1] + x[:, 1:] / 10
        >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
        >>> optimizer = tf_fractal.PreconditionedSGD(total_steps=200, steps_per_epoch=20)
        >>> model.compile(optimizer=optimizer, loss="mse")
        >>> history = model.fit(x, y, batch_size=32, epochs=10, verbose=0)
        >>> history.history["loss"][-1] < 0.01
        True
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
        **kwargs: Any,
    ) -> None:
        argument_checks.reject_unknown(kwargs)
        if not callable(learning_rate):
            learning_rate = checks.between("learning_rate", learning_rate, 0)
        weight_decay = optional(checks.between, "weight_decay", weight_decay, 0)
        if weight_decay == 0:
            weight_decay = None
        super().__init__(
            learning_rate=learning_rate,
            weight_decay=weight_decay,
            clipnorm=optional(checks.positive, "clipnorm", clipnorm),
            clipvalue=optional(checks.positive, "clipvalue", clipvalue),
            global_clipnorm=optional(checks.positive, "global_clipnorm", global_clipnorm),
            use_ema=checks.boolean("use_ema", use_ema),
            ema_momentum=checks.between("ema_momentum", ema_momentum, 0, 1),
            ema_overwrite_frequency=optional(
                checks.integer, "ema_overwrite_frequency", ema_overwrite_frequency, 1
            ),
            loss_scale_factor=optional(checks.positive, "loss_scale_factor", loss_scale_factor),
            gradient_accumulation_steps=optional(
                checks.integer, "gradient_accumulation_steps", gradient_accumulation_steps, 2
            ),
            name=name,
        )
        self.total_steps = optional(checks.integer, "total_steps", total_steps, 1, MAX_STEPS)
        self.steps_per_epoch = optional(
            checks.integer, "steps_per_epoch", steps_per_epoch, 1, MAX_STEPS
        )
        self._collector = gradients.GradientCollector()
        self._deferred = _Deferred()

        # In a `tf.train.Checkpoint` of an earlier release, `_variables` has other variables at the
        # same positions, and `_learning_rate` may be a rate that was not a multiplier.
        keras_internals.hide_from_checkpoints(self, "_variables")
        if not callable(learning_rate):
            self._multiplier = keras_internals.hide_from_checkpoints(self, "_learning_rate")
        if not _is_from_config.get():  # A stored rate may have been lowered during training.
            argument_checks.warn_if_meant_for_adam(learning_rate)

    @property
    def learning_rate(self) -> Any:
        """The factor on the step that the optimizer chooses. Callbacks may assign to it."""
        return super().learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: Any) -> None:
        keras.Optimizer.learning_rate.fset(self, rate)
        # `LearningRateScheduler` sets a rate before the first batch. Later ones may be decayed.
        if not callable(rate) and self._batch_count() == 0:
            argument_checks.warn_if_meant_for_adam(rate)

    @property
    def step_size(self) -> float:
        """The rate that it chose for the last update, times `learning_rate`; 0 before the first.

        Examples:
            >>> import keras
            >>> import tf_fractal
            >>> optimizer = tf_fractal.PreconditionedSGD()
            >>> optimizer.apply([keras.ops.ones(2)], [keras.Variable([1.0, -1.0])])
            >>> round(optimizer.step_size, 2)
            0.08
        """
        if not self.built:
            return 0.0
        return float(self.step_size_variable.numpy())

    # Training.

    def build(self, variables: Sequence[Any]) -> None:
        """Creates the optimizer's state. The first update calls this, unless you have.

        Args:
            variables: All variables that the optimizer will train.
        """
        # The `.h5` loader builds for no variables, and then sets the weights. Both can wait.
        if self.built or not variables:
            return
        variables = gradients.unique(variables)
        super().build(variables)
        self._keras_variable_count = len(self.variables)
        run = Run.of(variables, self.total_steps, self.steps_per_epoch)
        decayed = frozenset(i for i, variable in enumerate(variables) if self.is_decayed(variable))
        update = stateful.update_for(variables, run, decayed)
        self._rule = stateful.StatefulUpdate(self, update, variables)
        self._slots = dict(self._rule.slots)  # `tf.train.Checkpoint` finds them here, by name.

        deferred = self._deferred
        self._deferred = _Deferred()
        with backends.outside_any_graph():
            if deferred.load is not None:
                deferred.load()
            if deferred.plan:
                self.set_plan(**deferred.plan)

    @backends.uncompiled
    def apply(self, grads: Any, trainable_variables: Any = None) -> None:
        """Makes one update.

        Args:
            grads: A gradient for each variable. A variable whose gradient is None does not move.
            trainable_variables: The variables, by default those that the optimizer was built for.
                One that is listed twice gets the sum of its gradients.
        """
        grads = list(grads)
        if trainable_variables is not None:
            grads, trainable_variables = gradients.sum_duplicates(grads, list(trainable_variables))
            if grads and not self.built:
                with keras.name_scope(self.name, caller=self):
                    self.build(trainable_variables)
        if self.built:
            self._collector.begin(grads, trainable_variables or self._rule.variables)
        super().apply(grads, trainable_variables)

    def clipped(self, grads: list[Any]) -> list[Any]:
        """Applies `clipnorm` or `clipvalue` to each kernel and its bias together. `apply` calls it.

        Args:
            grads: The gradients of the current update.

        Returns:
            The gradients, of which Keras then has only the unpaired ones left to clip.
        """
        limit = self.clipnorm or self.clipvalue
        if limit is None:
            return grads
        indices = [self.index_of(variable) for variable in self._collector.expected]
        by_index = dict(zip(indices, grads, strict=True))
        by_index = gradients.clip_with_biases(
            by_index, self._rule.variables, self._rule.update, limit, by_norm=bool(self.clipnorm)
        )
        return list(by_index.values())

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        """Takes one gradient from `apply`, and updates all variables once it has the last.

        Args:
            gradient: The variable's gradient.
            variable: The variable, or one replica's copy of it.
            learning_rate: The present value of `learning_rate`.
        """
        pairs = self._collector.add(self.index_of(variable), gradient, variable)
        if pairs is not None:
            self._rule.step(self, pairs, learning_rate)

    def finalize_variable_values(self, var_list: Sequence[Any]) -> None:
        """Replaces the weights by their recent average. Call it at the end of your own loop.

        `fit` calls it itself. It leaves weights alone that other code has set since the last
        update. It gives a `RuntimeWarning` if any update since the last call was skipped.

        Args:
            var_list: The model's trainable variables.

        Examples:
            >>> import keras
            >>> import tf_fractal
            >>> weight = keras.Variable([1.0, -1.0])
            >>> optimizer = tf_fractal.PreconditionedSGD(total_steps=100)
            >>> for _ in range(100):
            ...     optimizer.apply([2 * weight.value], [weight])  # The loss is the squared norm.
            >>> optimizer.finalize_variable_values([weight])
            >>> bool(abs(weight.numpy()).max() < 0.05)
            True
        """
        super().finalize_variable_values(var_list)
        if not self.built:
            return
        self.show_average(var_list)
        self._rule.restart_average()
        skipped = int(self.skipped_variable.numpy())
        if skipped:
            self.skipped_variable.assign(0.0)
            warnings.warn(
                f"PreconditionedSGD skipped {skipped} update(s) whose gradient was not finite. "
                "`InstabilityMonitor()` looks for the cause.",
                RuntimeWarning,
                stacklevel=2,
            )

    # The interface for `AutoFractal` and `InstabilityMonitor`.

    @property
    def step_size_variable(self) -> keras.Variable:
        """The variable that holds `step_size`, once the optimizer is built."""
        return self._rule.slots["step_size"]

    @property
    def skipped_variable(self) -> keras.Variable:
        """The variable that counts updates skipped for a gradient that was not finite."""
        return self._rule.slots["skipped"]

    @property
    def plan(self) -> TrainingPlan:
        """What `AutoFractal` has told the optimizer about the run, as a named tuple of floats."""
        if not self.built:
            return TrainingPlan(**self._deferred.plan)
        return TrainingPlan(*map(float, self._rule.read_record("plan")))

    def set_plan(self, **changes: float) -> None:
        """Changes some fields of `plan`, and keeps the others.

        Args:
            **changes: New values by field, such as `examples=50_000` or `backoff=0.5`.
        """
        if self.built:
            self._rule.set_fields("plan", **changes)
        else:
            self._deferred.plan.update(changes)

    def show_average(self, variables: Sequence[Any] | None = None, shown: bool = True) -> None:
        """Swaps the averaged weights into the model, or swaps the training weights back.

        The optimizer must be built. Under `use_ema` this does nothing.

        Args:
            variables: The variables to assign, by default all that the optimizer trains.
            shown: True for the averaged weights, and False for the training weights.
        """
        if self.use_ema or self._rule.shows_average == shown:
            return
        indices = [self.index_of(variable) for variable in variables or self._rule.variables]
        self._rule.show_average(indices, shown)

    def last_gradients(self, variables: Sequence[Any]) -> list[np.ndarray]:
        """Returns the gradients of the last update, if `set_plan(holds=1.0)` came before it.

        Args:
            variables: The variables whose gradients are wanted.

        Returns:
            An array for each variable. After any other update it is that variable's momentum.
        """
        return [self._rule.momentum(self.index_of(variable)) for variable in variables]

    # Saving and loading. A state that is loaded before the optimizer is built waits until it is.

    def get_config(self) -> dict[str, Any]:
        """Returns the constructor's arguments, for `from_config`."""
        config = super().get_config()
        config.update(total_steps=self.total_steps, steps_per_epoch=self.steps_per_epoch)
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        """Creates an optimizer from its configuration.

        Args:
            config: What `get_config` returned.
            custom_objects: Your own classes by name, such as that of a schedule.

        Returns:
            A new optimizer, which is not built.
        """
        token = _is_from_config.set(True)
        try:
            return super().from_config(config, custom_objects)
        finally:
            _is_from_config.reset(token)

    def get_state(self) -> dict[str, Any]:
        """Returns a copy of the optimizer's state, for `set_state`.

        Returns:
            A dict with the "format_version", and the "variables" as NumPy arrays by name.

        Examples:
            >>> import keras
            >>> import tf_fractal
            >>> optimizer = tf_fractal.PreconditionedSGD()
            >>> optimizer.build([keras.Variable([1.0, -1.0])])
            >>> state = optimizer.get_state()
            >>> optimizer.apply([keras.ops.ones(2)])
            >>> optimizer.set_state(state)
            >>> int(optimizer.iterations.numpy())
            0
        """
        fields = saving.read_fields(self._variables_by_key())
        return {"format_version": formats.FORMAT_VERSION, "variables": fields}

    def set_state(self, state: dict[str, Any]) -> None:
        """Restores the optimizer's state, now or when the optimizer is built.

        Args:
            state: What `get_state` returned, in this release or an earlier one.

        Raises:
            ValueError: If a later release wrote the state.
        """
        version = state["format_version"]
        if version > formats.FORMAT_VERSION:
            raise ValueError(
                f"PreconditionedSGD's state has format {version}, and this release reads up to "
                f"{formats.FORMAT_VERSION}. Upgrade tf_fractal."
            )
        if version == 1:
            fields = formats.upgrade_format_1(state, self.gradient_accumulation_steps or 1)
            if self._batch_count() > 0:  # The model's own file has brought the exact count.
                fields[formats.BATCH_COUNT] = self._batch_count()
            self._load_fields(fields)
        elif version == 2:
            self.set_weights(state["variables"])
        else:
            self._load_fields(state["variables"])

    def set_weights(self, weights: Sequence[Any]) -> None:
        """Sets the optimizer's variables, now or when the optimizer is built.

        Args:
            weights: An array for each of `variables`, in this release or an earlier one.

        Raises:
            ValueError: If the arrays do not match the variables.
        """
        values = [np.array(value) for value in weights]
        if not self.built:
            self._deferred.load = functools.partial(self.set_weights, values)
            return
        shapes = [tuple(variable.shape) for variable in self.variables]
        if [value.shape for value in values] == shapes:
            super().set_weights(values)
            return
        fields = self._upgrade_list(values)
        if fields is None:
            raise ValueError(
                f"`weights` must match the optimizer's {len(self.variables)} variables in number "
                f"and in shape. Received: {len(values)} arrays"
            )
        self._load_fields(fields)

    def save_own_variables(self, store: Any) -> None:
        """Writes the state into a file. Keras calls it when it saves a model.

        Args:
            store: The dict-like part of the file that belongs to the optimizer.
        """
        for name, value in self.get_state()["variables"].items():
            store[name] = value

    def load_own_variables(self, store: Any) -> None:
        """Reads the state from a file. Keras calls it when it loads a model.

        If another kind of optimizer wrote the file, this one warns and starts afresh.

        Args:
            store: The dict-like part of the file that belongs to the optimizer.
        """
        names = list(store.keys())
        if formats.is_format_1_store(store):
            self._load_fields(formats.upgrade_format_1(store))
        elif not all(name.isdigit() for name in names):
            self._load_fields({name: np.array(store[name]) for name in names})
        elif len(names) > _UNBUILT_VARIABLE_COUNT:
            self._load_list([np.array(store[str(position)]) for position in range(len(names))])

    def _load_list(self, values: list[Any]) -> None:
        """Loads a file's arrays that have no names: an earlier release's, or another kind's."""
        if not self.built:
            self._deferred.load = functools.partial(self._load_list, values)
            return
        fields = self._upgrade_list(values)
        if fields is None:
            warnings.warn(
                f"The stored state is another optimizer's, so '{self.name}' starts afresh.",
                stacklevel=2,
            )
            return
        self._load_fields(fields)

    def _load_fields(self, fields: Mapping[str, Any]) -> None:
        """Loads arrays by name. A field of the rule that is not among them starts afresh."""
        if not self.built:
            self._deferred.load = functools.partial(self._load_fields, fields)
            return
        if formats.is_format_3(fields):
            fields = formats.upgrade_format_3(fields)
        variables = self._variables_by_key()
        if not saving.can_hold(variables, fields):
            warnings.warn(
                f"The stored state of optimizer '{self.name}' is for other variables, so only its "
                "count of updates is loaded.",
                stacklevel=3,
            )
            fields = {formats.BATCH_COUNT: fields[formats.BATCH_COUNT]}
        defaults = self._rule.update.initial_state(self._rule.variables)
        saving.write_fields(variables, fields, defaults)

    def _upgrade_list(self, values: list[Any]) -> dict[str, Any] | None:
        weight_shapes = {tuple(variable.shape) for variable in self._rule.variables}
        return formats.upgrade_list(values, self._keras_variable_count, weight_shapes)

    def _variables_by_key(self) -> dict[str, keras.Variable]:
        """Returns Keras's own variables under their positions, and the rule's under their keys."""
        if not self.built:
            return {str(position): variable for position, variable in enumerate(self.variables)}
        keras_variables = self.variables[: self._keras_variable_count]
        by_position = {str(position): variable for position, variable in enumerate(keras_variables)}
        return by_position | self._rule.slots

    def _batch_count(self) -> int:
        """Returns Keras's count of batches. `iterations` is lower under gradient accumulation."""
        return int(self.variables[0].numpy())
