"""A step's seconds under PreconditionedSGD over Adam's, and its state over the weights.

It uses the back end that is set, and a GPU if that has one. The optimizers take turns, so that
drift in the machine hits both alike.

Usage: python -m benchmarks.step_cost [--large] [--jit] [model ...]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

import tf_fractal

_SETTLED_AGE = 128  # From here on the optimizer samples as rarely as it ever will.
_TIMED_STEPS = 32  # hold eight samples and one refresh
_ROUNDS = 5


class Case(NamedTuple):
    """A model, and one batch for it."""

    network: Callable[[], keras.Model]
    x: Any
    y: Any


def transformer(width: int, depth: int, vocabulary: int, context: int, batch_size: int) -> Case:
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
    def network() -> keras.Model:
        stack = [keras.Input((side, side, 3))]
        for factor, stride in ((1, 1), (1, 1), (2, 2), (2, 1), (4, 2), (4, 1)):
            stack.append(layers.Conv2D(factor * width, 3, stride, "same", use_bias=False))
            stack += [layers.BatchNormalization(), layers.ReLU()]
        return keras.Sequential([*stack, layers.GlobalAveragePooling2D(), layers.Dense(10)])

    return _classifier(network, (batch_size, side, side, 3))


def dense(inputs: int, width: int, batch_size: int) -> Case:
    def network() -> keras.Model:
        hidden = [layers.Dense(width, "relu") for _ in range(2)]
        return keras.Sequential([keras.Input((inputs,)), *hidden, layers.Dense(10)])

    return _classifier(network, (batch_size, inputs))


def embedding(rows: int, batch_size: int) -> Case:
    def network() -> keras.Model:
        stack = [layers.Embedding(rows, 32), layers.GlobalAveragePooling1D(), layers.Dense(10)]
        return keras.Sequential([keras.Input((20,), dtype="int32"), *stack])

    x = np.random.default_rng(0).integers(0, rows, (batch_size, 20), "int32")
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
    return (times[1] - times[0]) / steps


def measured(case: Case, jit_compile: Any = "auto") -> list[str]:
    """Returns a row of the table under `HEADER`, without its name."""
    models = [case.network(), case.network()]
    optimizer = tf_fractal.PreconditionedSGD()
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    first = []
    for model, own in zip(models, [keras.optimizers.Adam(), optimizer], strict=True):
        model.compile(own, loss, jit_compile=jit_compile)
        began = time.perf_counter()
        seconds_a_step(model, case, 1)
        first.append(time.perf_counter() - began)
    state = optimizer.get_state()
    for count in ("clock_age", "clock_updates"):
        state["variables"][count] += _SETTLED_AGE
    optimizer.set_state(state)
    rounds = [[seconds_a_step(x, case, _TIMED_STEPS) for x in models] for _ in range(_ROUNDS)]
    adam, ours = np.transpose(rounds)
    low, middle, high = np.percentile(ours / adam, [25, 50, 75])
    weights = models[1].count_params()
    entries = sum(int(np.prod(variable.shape)) for variable in optimizer.variables)
    return [
        f"{weights / 1e6:.2g}",
        f"{np.median(adam) * 1e3:.3g}",
        f"{middle:.2f} ({low:.2f} to {high:.2f})",
        f"{first[1]:.0f} against {first[0]:.0f}",
        f"{entries / weights:.2f}",
    ]


HEADER = ["Model", "Million weights", "Adam, ms", "Ours over Adam", "First step, s", "State"]


def print_costs(cases: dict[str, Callable[[], Case]], jit_compile: Any = "auto") -> None:
    print(f"\n| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for name, case in cases.items():
        print(f"| {' | '.join([name, *measured(case(), jit_compile)])} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="sizes for a GPU")
    parser.add_argument("--jit", action="store_true", help="set jit_compile=True")
    parser.add_argument("models", nargs="*", help=", ".join(CASES))
    options = parser.parse_args()
    known = LARGE_CASES if options.large else CASES
    print_costs({name: known[name] for name in options.models or known}, options.jit or "auto")
