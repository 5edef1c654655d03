"""Held-out loss over `Adam()`'s on the same seed, with the callback and without.

Usage: python -m benchmarks.small [part of a case's name ...]
"""

import functools
import sys
from collections.abc import Iterator

import keras
import numpy as np

import tf_fractal
from benchmarks import common
from benchmarks.small import design, later
from benchmarks.store import remembered

CASES = {**design.CASES, **later.CASES}
SEEDS, LIMIT = range(5), 1.1
ADAM, ALONE, WITH_CALLBACK = "Adam()", "Alone", "With AutoFractal"


def runs(name: str, methods: list[str]) -> dict[str, list[float]]:
    """One model serves all seeds, since tracing takes longer than these runs."""
    case, losses = CASES[name], {}
    (train, test), model = case.splits(), case.network(0)
    model.compile("adam" if ADAM in methods else tf_fractal.PreconditionedSGD(), case.loss)
    model.optimizer.build(model.trainable_weights)
    fresh = [variable.numpy() for variable in model.optimizer.variables]
    held_out = common.epoch(test, 1000)
    starts = [case.network(seed).get_weights() for seed in SEEDS]

    def run(method: str, seed: int) -> float:
        model.set_weights(starts[seed])
        model.optimizer.set_weights(fresh)
        callbacks = [tf_fractal.AutoFractal()] * (method == WITH_CALLBACK)
        if case.overfits:
            callbacks.append(keras.callbacks.EarlyStopping(patience=5, restore_best_weights=True))
        model.fit(
            common.epoch(train, case.batch_size, seed),
            epochs=case.epochs,
            validation_data=held_out if case.overfits else None,
            shuffle=False,
            verbose=0,
            callbacks=callbacks,
        )
        return float(np.nan_to_num(model.evaluate(held_out, verbose=0), nan=np.inf))

    for method in methods:
        losses[method] = [run(method, seed) for seed in SEEDS]
    return losses


def ratios(name: str) -> dict[str, np.ndarray]:
    adam = remembered("small_adam", name, functools.partial(runs, name, [ADAM]))[ADAM]
    ours = remembered("small", name, functools.partial(runs, name, [ALONE, WITH_CALLBACK]))
    # A loss may be negative, as Poisson's is.
    return {method: 1 + np.subtract(x, adam) / np.abs(adam) for method, x in ours.items()}


def rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        cells = (f"{np.median(x):.2g} ({x.max():.2f})" for x in ratios(name).values())
        yield [name + " *" * (name in later.CASES), *cells]


if __name__ == "__main__":
    chosen = [name for name in CASES if any(part in name for part in sys.argv[1:] or [""])]
    common.print_table(["Median (worst)", ALONE, WITH_CALLBACK], rows(chosen))
    every = np.array([list(ratios(name).values()) for name in chosen])
    print(f"\n{(every > LIMIT).sum()} of {every.size} runs end above {LIMIT} times Adam()'s loss.")
