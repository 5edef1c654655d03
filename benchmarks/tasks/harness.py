"""Runs a job as one compiled loop, for research. It needs the JAX back end.

Settings are traced, so a job is compiled once for every setting and seed. The harness only stands
in for `fit`: a test holds the two together, and our own figures come from `fit`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import keras
import numpy as np

from benchmarks.tasks.task import Job, taken
from tf_fractal.optimizer import buckets
from tf_fractal.optimizer.clock import Run, TrainingPlan
from tf_fractal.optimizer.layouts import blocks_of
from tf_fractal.optimizer.update import Update


class Method(NamedTuple):
    """An optimizer as pure functions. `settings` is any tree of numbers or arrays."""

    start: Any  # the first state
    step: Callable[..., Any]  # (gradients, weights, state, update, settings) to (weights, state)
    # (weights, state, settings) to the weights that stopping now would leave
    delivered: Callable[..., Any] = lambda weights, state, settings: weights


def keras_method(optimizer: keras.Optimizer, variables: list[Any]) -> Method:
    """Its settings are the rates, one for each update."""
    optimizer.build(variables)
    place = [id(variable) for variable in optimizer.variables].index(id(optimizer.learning_rate))

    def step(gradients: Any, weights: Any, state: Any, update: Any, rates: Any) -> Any:
        state = [*state[:place], rates[update], *state[place + 1 :]]
        return optimizer.stateless_apply(state, gradients, weights)

    return Method([variable.numpy() for variable in optimizer.variables], step)


def our_method(variables: list[Any]) -> Method:
    """Returns our rule. Its settings are a `Settings` and a `TrainingPlan`."""
    update = Update(buckets.grouped(blocks_of(variables)), Run.of(variables))

    def step(gradients: Any, weights: Any, state: Any, done: Any, settings: Any) -> Any:
        numbers, plan = settings
        passes = done // jnp.maximum(plan.steps_per_epoch, 1.0)
        plan = plan._replace(remaining_steps=plan.total_steps - done, passes=passes)
        state = state | {"plan": jnp.stack(plan)}
        moved, changes = update.step(gradients, weights, state, 0.0, jnp.ones(()), None, numbers)
        return [moved.get(place, old) for place, old in enumerate(weights)], state | changes

    def delivered(weights: Any, state: Any, settings: Any) -> Any:
        return update.shifted(weights, state, 1.0)[0]

    return Method(jax.tree.map(np.float32, update.first_state(variables)), step, delivered)


def training_plan(job: Job, model: keras.Model) -> TrainingPlan:
    """Returns the plan that `AutoFractal` would give the optimizer for this job."""
    steps_per_epoch = job.updates // job.epochs
    classes = 0
    if any("crossentropy" in loss.name for loss in job.losses):
        classes = max(2, sum(math.prod(x.shape[1:]) for x in model.outputs))
    return TrainingPlan(
        total_steps=float(job.updates),
        steps_per_epoch=float(steps_per_epoch),
        counts_passes=1.0,
        examples=float(steps_per_epoch * job.batch_size),
        classes=float(classes),
    )


class Harness:
    def __init__(self, job: Job) -> None:
        self.job, self.model = job, job.network()
        self._train, self._held_out = jax.device_put((job.train, job.held_out))
        self.evaluate = jax.jit(lambda w, others, rows: self.loss(w, others, rows, False)[0])
        self.first_values = functools.cache(self._first_values)

    def runner(self, method: Method) -> Callable[[Any, int], list[float]]:
        """Returns a function from settings and a seed to what `Job.curve` would return."""

        def step(update: Any, carry: Any, train: Any, order: Any, settings: Any) -> Any:
            weights, others, state = carry
            differentiate = jax.grad(self.loss, has_aux=True)
            gradients, others = differentiate(weights, others, taken(train, order[update]))
            weights, state = method.step(gradients, weights, state, update, settings)
            return weights, others, state

        advance = self.looped(step)
        deliver, job = jax.jit(method.delivered), self.job

        def curve(settings: Any, seed: int) -> list[float]:
            weights, others, order = self.first_values(seed)
            carry = jax.tree.map(jnp.array, (weights, others, method.start))
            settings, done = jax.device_put(settings), 0
            losses: list[float] = []
            for epoch in job.looks:
                last = epoch * job.updates // job.epochs
                weights, others, state = carry = advance(
                    carry, done, last, self._train, order, settings
                )
                loss = self.evaluate(deliver(weights, state, settings), others, self._held_out)
                done, losses = last, [*losses, job.excess(np.asarray(loss))]
            return losses

        return curve

    def looped(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """Returns a function that takes a carry through the steps from `first` up to `last`."""

        def inside(carry: Any, first: Any, last: Any, *fixed: Any) -> Any:
            return jax.lax.fori_loop(first, last, lambda at, x: step(at, x, *fixed), carry)

        def outside(carry: Any, first: int, last: int, *fixed: Any) -> Any:
            for update in range(first, last):
                carry = compiled(update, carry, *fixed)
            return carry

        # On a CPU, XLA's convolutions are several times slower inside a loop.
        compiled = jax.jit(step, donate_argnums=1)
        convolves = any("Conv" in type(layer).__name__ for layer in self.model.layers)
        return outside if convolves else jax.jit(inside, donate_argnums=0)

    def loss(self, weights: Any, others: Any, rows: Any, training: bool = True) -> Any:
        outputs, others, penalties = self.model.stateless_call(
            weights, others, rows[0], training=training, return_losses=True
        )
        parts = zip(self.job.losses, *map(keras.tree.flatten, (rows[1], outputs)), strict=True)
        return sum(loss(y, output) for loss, y, output in parts) + sum(penalties), others

    def _first_values(self, seed: int) -> tuple[Any, Any, Any]:
        model = self.model
        values = dict(zip(map(id, model.variables), self.job.start(seed), strict=True))
        parts = model.trainable_variables, model.non_trainable_variables
        weights, others = ([values[id(variable)] for variable in part] for part in parts)
        return weights, others, jax.device_put(self.job.order(seed).reshape(self.job.updates, -1))
