"""Runs a task as one compiled loop, for searches that need many runs. It needs the JAX back end.

An optimizer's settings are traced, so a task is compiled once for all settings and seeds. The
harness only stands in for `fit`: a test checks that the two agree, and the published figures for
our own optimizer come from `fit`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import keras
import numpy as np

from benchmarks.rivals.tuning import CurveFunction
from benchmarks.tasks.runner import initial_values
from benchmarks.tasks.task import Task, take
from tf_fractal.optimizer import buckets
from tf_fractal.optimizer.clock import Run, TrainingPlan
from tf_fractal.optimizer.layouts import blocks_of
from tf_fractal.optimizer.update import Update


class PureOptimizer(NamedTuple):
    """An optimizer as pure functions, whose settings are any tree of numbers or arrays.

    Attributes:
        initial_state: The state before the first update.
        step: Maps (gradients, weights, state, update number, settings) to (weights, state).
        final_weights: Maps (weights, state) to the weights that stopping now would leave.
    """

    initial_state: Any
    step: Callable[..., Any]
    final_weights: Callable[..., Any] = lambda weights, state: weights


def keras_optimizer(optimizer: keras.Optimizer, variables: list[Any]) -> PureOptimizer:
    """Returns a Keras optimizer in pure form. Its settings are the rates, one for each update."""
    optimizer.build(variables)
    identities = [id(variable) for variable in optimizer.variables]
    rate_index = identities.index(id(optimizer.learning_rate))

    def step(gradients: Any, weights: Any, state: Any, update: Any, rates: Any) -> Any:
        state = list(state)
        state[rate_index] = rates[update]
        return optimizer.stateless_apply(state, gradients, weights)

    return PureOptimizer([variable.numpy() for variable in optimizer.variables], step)


def preconditioned_sgd(variables: list[Any]) -> PureOptimizer:
    """Returns our update rule. Its settings are a pair of a `Settings` and a `TrainingPlan`."""
    rule = Update(buckets.grouped(blocks_of(variables)), Run.of(variables))

    def step(gradients: Any, weights: Any, state: Any, update: Any, settings_and_plan: Any) -> Any:
        settings, plan = settings_and_plan
        passes = update // jnp.maximum(plan.steps_per_epoch, 1.0)
        plan = plan._replace(remaining_steps=plan.total_steps - update, passes=passes)
        state = state | {"plan": jnp.stack(plan)}
        moved, changes = rule.step(gradients, weights, state, 0.0, jnp.ones(()), None, settings)
        new_weights = [moved.get(index, weight) for index, weight in enumerate(weights)]
        return new_weights, state | changes

    def averaged_weights(weights: Any, state: Any) -> Any:
        return rule.add_lags(weights, state, 1.0)[0]

    initial_state = jax.tree.map(np.float32, rule.initial_state(variables))
    return PureOptimizer(initial_state, step, averaged_weights)


def training_plan(task: Task, model: keras.Model) -> TrainingPlan:
    """Returns the plan that `AutoFractal` would give the optimizer for this task."""
    classes = 0
    if any("crossentropy" in loss.name for loss in task.losses):
        classes = max(2, sum(math.prod(output.shape[1:]) for output in model.outputs))
    return TrainingPlan(
        total_steps=float(task.updates),
        steps_per_epoch=float(task.steps_per_epoch),
        counts_passes=1.0,
        examples=float(task.steps_per_epoch * task.batch_size),
        classes=float(classes),
    )


class Harness:
    """Holds a task's data on the device, and compiles training loops for it.

    Attributes:
        task: The task, which must have whole batches and held-out examples.
        model: A model that is only ever called statelessly.
        start: Maps a seed to the initial trainable and non-trainable values, and to the indices
            of each update's examples.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.model = task.network()
        self.start = functools.cache(self._start)
        self._train = jax.device_put(task.train)
        self._held_out = jax.device_put(task.held_out)
        self._evaluate = jax.jit(functools.partial(self.loss, training=False))

    def keras_curves(self, optimizer: keras.Optimizer) -> CurveFunction:
        """Returns a function from each update's rate and a seed to the learning curve."""
        return self.curves(keras_optimizer(optimizer, self.model.trainable_variables))

    def curves(self, optimizer: PureOptimizer) -> CurveFunction:
        """Returns a function from settings and a seed to the curve that `Runner` would record."""

        def step(update: Any, carry: Any, train: Any, order: Any, settings: Any) -> Any:
            weights, non_trainable, state = carry
            batch = take(train, order[update])
            differentiate = jax.grad(self.loss, has_aux=True)
            gradients, non_trainable = differentiate(weights, non_trainable, batch)
            weights, state = optimizer.step(gradients, weights, state, update, settings)
            return weights, non_trainable, state

        advance = self._looped(step)
        final_weights = jax.jit(optimizer.final_weights)

        def curve(settings: Any, seed: int) -> list[float]:
            weights, non_trainable, order = self.start(seed)
            # The loop donates its carry, so it needs a copy.
            carry = jax.tree.map(jnp.array, (weights, non_trainable, optimizer.initial_state))
            settings = jax.device_put(settings)
            first = 0
            losses = []
            for epoch in self.task.validation_epochs:
                end = epoch * self.task.steps_per_epoch
                carry = advance(carry, first, end, self._train, order, settings)
                weights, non_trainable, state = carry
                losses.append(self.held_out_loss(final_weights(weights, state), non_trainable))
                first = end
            return losses

        return curve

    def loss(self, weights: Any, non_trainable: Any, batch: Any, training: bool = True) -> Any:
        """Returns the loss on a batch with its penalties, and the new non-trainable values."""
        inputs, targets = batch
        outputs, non_trainable, penalties = self.model.stateless_call(
            weights, non_trainable, inputs, training=training, return_losses=True
        )
        targets = keras.tree.flatten(targets)
        outputs = keras.tree.flatten(outputs)
        heads = zip(self.task.losses, targets, outputs, strict=True)
        total = sum(loss(target, output) for loss, target, output in heads)
        return total + sum(penalties), non_trainable

    def held_out_loss(self, weights: Any, non_trainable: Any) -> float:
        """Returns the held-out loss above that of a perfect prediction."""
        loss, _ = self._evaluate(weights, non_trainable, self._held_out)
        return self.task.excess(np.asarray(loss))

    def _looped(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """Returns a function that takes a carry through the updates from `first` up to `end`."""
        compiled_step = jax.jit(step, donate_argnums=1)

        def loop_in_python(carry: Any, first: int, end: int, *constants: Any) -> Any:
            for update in range(first, end):
                carry = compiled_step(update, carry, *constants)
            return carry

        def loop_in_xla(carry: Any, first: Any, end: Any, *constants: Any) -> Any:
            return jax.lax.fori_loop(first, end, lambda *loop: step(*loop, *constants), carry)

        # On a CPU, XLA's convolutions are several times slower inside a loop.
        if any("Conv" in type(layer).__name__ for layer in self.model.layers):
            return loop_in_python
        return jax.jit(loop_in_xla, donate_argnums=0)

    def _start(self, seed: int) -> tuple[Any, Any, Any]:
        identities = map(id, self.model.variables)
        values = dict(zip(identities, initial_values(self.task, seed), strict=True))
        weights = [values[id(variable)] for variable in self.model.trainable_variables]
        non_trainable = [values[id(variable)] for variable in self.model.non_trainable_variables]
        order = self.task.batch_order(seed).reshape(self.task.updates, -1)
        return weights, non_trainable, jax.device_put(order)
