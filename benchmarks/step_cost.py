"""Measures a step's time under PreconditionedSGD over Adam's, and the size of its state.

It uses the back end that is set, and a GPU if that has one. The optimizers take turns, so that
drift in the machine's speed affects both alike. The state's size is a multiple of the weights'.

Usage: python -m benchmarks.step_cost [--large] [--jit] [model ...]
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

import tf_fractal
from benchmarks import markdown, profiling

_SETTLED_AGE = 128  # From here on the optimizer samples as rarely as it ever will.
_TIMED_STEPS = 32  # They include eight samples and one refresh of the preconditioner.
_ROUNDS = 5


class Case(NamedTuple):
    """A function that returns a new model, and one batch of inputs and targets for it."""

    network: Callable[[], keras.Model]
    x: Any
    y: Any


def transformer(width: int, depth: int, vocabulary: int, context: int, batch_size: int) -> Case:
    """Returns a causal language model, with a batch of random tokens."""

    def network() -> keras.Model:
        tokens = keras.Input((context,), dtype="int32")
        x = layers.Embedding(vocabulary, width)(tokens)
        for _ in range(depth):
            normed = layers.LayerNormalization()(x)
            x += layers.MultiHeadAttention(width // 64, 64)(normed, normed, use_causal_mask=True)
            hidden = layers.Dense(4 * width, "gelu")(layers.LayerNormalization()(x))
            x += layers.Dense(width)(hidden)
        return keras.Model(tokens, layers.Dense(vocabulary)(layers.LayerNormalization()(x)))

    tokens = np.random.default_rng(0).integers(0, vocabulary, (batch_size, context + 1), "int32")
    return Case(network, tokens[:, :-1], tokens[:, 1:])


def convolutional(width: int, side: int, batch_size: int) -> Case:
    """Returns six convolutions with batch norms, with a batch of random images."""

    def network() -> keras.Model:
        stack = [keras.Input((side, side, 3))]
        for factor, stride in ((1, 1), (1, 1), (2, 2), (2, 1), (4, 2), (4, 1)):
            stack.append(layers.Conv2D(factor * width, 3, stride, "same", use_bias=False))
            stack += [layers.BatchNormalization(), layers.ReLU()]
        return keras.Sequential([*stack, layers.GlobalAveragePooling2D(), layers.Dense(10)])

    return _classifier(network, (batch_size, side, side, 3))


def dense(inputs: int, width: int, batch_size: int) -> Case:
    """Returns a ReLU network with two hidden layers, with a batch of random features."""

    def network() -> keras.Model:
        hidden = [layers.Dense(width, "relu") for _ in range(2)]
        return keras.Sequential([keras.Input((inputs,)), *hidden, layers.Dense(10)])

    return _classifier(network, (batch_size, inputs))


def embedding(vocabulary: int, batch_size: int) -> Case:
    """Returns a classifier that averages a large embedding, with a batch of random tokens."""

    def network() -> keras.Model:
        stack = [layers.Embedding(vocabulary, 32), layers.GlobalAveragePooling1D()]
        return keras.Sequential([keras.Input((20,), dtype="int32"), *stack, layers.Dense(10)])

    x = np.random.default_rng(0).integers(0, vocabulary, (batch_size, 20), "int32")
    return Case(network, x, np.arange(batch_size) % 10)


def _classifier(network: Callable[[], keras.Model], shape: tuple[int, ...]) -> Case:
    x = np.random.default_rng(0).normal(size=shape).astype("float32")
    return Case(network, x, np.arange(len(x)) % 10)


CASES = {
    "transformer": lambda: transformer(256, 2, 256, 64, 16),
    "convolutional": lambda: convolutional(32, 16, 32),
    "dense": lambda: dense(384, 512, 256),
    "tiny": lambda: dense(20, 64, 32),
    "embedding": lambda: embedding(250_000, 32),
}
LARGE_CASES = {
    "transformer": lambda: transformer(768, 6, 4096, 256, 32),
    "convolutional": lambda: convolutional(128, 32, 256),
    "dense": lambda: dense(2048, 4096, 1024),
}


def seconds_a_step(model: keras.Model, case: Case, steps: int) -> float:
    """Returns the mean time of a step. An epoch ends only when the device has finished."""
    times = []
    clock = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: times.append(time.perf_counter()),
        on_epoch_end=lambda *_: times.append(time.perf_counter()),
    )
    x = np.concatenate([case.x] * steps)
    y = np.concatenate([case.y] * steps)
    model.fit(x, y, len(case.x), shuffle=False, verbose=0, callbacks=[clock])
    start, end = times
    return (end - start) / steps


def _skip_warm_up(optimizer: tf_fractal.PreconditionedSGD) -> None:
    """Moves the optimizer's counters past the first updates, which sample more often."""
    state = optimizer.get_state()
    for counter in ("clock_age", "clock_updates"):
        state["variables"][counter] += _SETTLED_AGE
    optimizer.set_state(state)


def row(name: str, case: Case, jit_compile: Any = "auto") -> list[str]:
    """Times both optimizers on a case, and returns its row of the table."""
    optimizer = tf_fractal.PreconditionedSGD()
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    models = [case.network(), case.network()]
    models[0].compile(keras.optimizers.Adam(), loss, jit_compile=jit_compile)
    models[1].compile(optimizer, loss, jit_compile=jit_compile)
    first_adam, first_ours = (
        profiling.seconds_of(functools.partial(seconds_a_step, model, case, 1)) for model in models
    )
    _skip_warm_up(optimizer)
    rounds = []
    for _ in range(_ROUNDS):
        rounds.append([seconds_a_step(model, case, _TIMED_STEPS) for model in models])
    adam, ours = np.transpose(rounds)
    low, median, high = np.percentile(ours / adam, [25, 50, 75])
    weights = models[1].count_params()
    state_size = sum(math.prod(variable.shape) for variable in optimizer.variables)
    return [
        name,
        f"{weights / 1e6:.2g}",
        f"{np.median(adam) * 1e3:.3g}",
        f"{median:.2f} ({low:.2f} to {high:.2f})",
        f"{first_ours:.0f} against {first_adam:.0f}",
        f"{state_size / weights:.2f}",
    ]


def print_costs(cases: dict[str, Callable[[], Case]], jit_compile: Any = "auto") -> None:
    """Prints a row for each case."""
    header = ["Model", "Million weights", "Adam, ms", "Ours over Adam", "First step, s", "State"]
    markdown.print_table(header, (row(name, build(), jit_compile) for name, build in cases.items()))


def main() -> None:
    """Times the models that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="sizes for a GPU")
    parser.add_argument("--jit", action="store_true", help="set jit_compile=True")
    parser.add_argument("models", nargs="*", help=", ".join(CASES))
    options = parser.parse_args()
    cases = LARGE_CASES if options.large else CASES
    if options.models:
        cases = {name: cases[name] for name in options.models}
    print_costs(cases, jit_compile=True if options.jit else "auto")


if __name__ == "__main__":
    main()
