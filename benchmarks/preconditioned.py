"""Measures PreconditionedSGD's held-out loss over tuned Adam's on the fixed tasks, through `fit`.

Stored results are reused.

Usage: python -m benchmarks.preconditioned [task ...]
"""

import sys

import keras
import numpy as np

import tf_fractal
from benchmarks import markdown, methods, store
from benchmarks.methods import ALONE, DEFAULT_ADAM, SEEDS, TUNED_ADAM, WITH_CALLBACK
from benchmarks.rivals import tuning
from benchmarks.rivals.soap import SOAP
from benchmarks.tasks import Runner
from benchmarks.tasks.fixed import SUITE, load_task

_TUNED_SOAP = "SOAP"  # Its key among this benchmark's stored results.
_TUNED_RIVALS = {TUNED_ADAM: keras.optimizers.Adam, _TUNED_SOAP: SOAP}


def our_loss(name: str, method: str, seed: int) -> float:
    """Returns the final loss of one of our methods on the task of a name."""

    def measure() -> float:
        keras.backend.clear_session()
        runner = Runner(load_task(name), tf_fractal.PreconditionedSGD())
        return runner.run(seed, methods.callbacks(method)).loss

    return store.load_or_measure("preconditioned", f"{name} | {method} | {seed}", measure)


def rival_loss(name: str, rival: str, rate: float, seed: int) -> float:
    """Returns a rival's final loss on the task of a name. A tuned rival peaks at the rate."""

    def measure() -> float:
        keras.backend.clear_session()
        task = load_task(name)
        if rival == DEFAULT_ADAM:
            optimizer = keras.optimizers.Adam()
        else:
            optimizer = _TUNED_RIVALS[rival](tuning.cosine_schedule(rate, task.updates))
        return Runner(task, optimizer).run(seed).loss

    return store.load_or_measure("rivals", f"{name} | {rival} | {rate:.3g} | {seed}", measure)


def _best_rate(name: str, rival: str) -> float:
    if rival == DEFAULT_ADAM:
        return tuning.DEFAULT_ADAM_RATE
    entry = SUITE[name]
    is_cheap = rival == TUNED_ADAM and not entry.is_slow
    return tuning.best_rate_on_grid(
        lambda rate: rival_loss(name, rival, rate, SEEDS[0]),
        entry.first_rate,
        ratio=2 if is_cheap else 3,
    )


def _seeds(name: str, method: str) -> range:
    """Returns the seeds to run a method on: all of them, or only one if a run is slow."""
    # A few held-out images can make most of a ResNet's loss, so the main comparison needs them all.
    if "ResNet" in name and method in (WITH_CALLBACK, TUNED_ADAM):
        return SEEDS
    if SUITE[name].is_slow or method == _TUNED_SOAP:
        return SEEDS[:1]
    return SEEDS


def _median_rival_loss(name: str, rival: str) -> float:
    rate = _best_rate(name, rival)
    return float(np.median([rival_loss(name, rival, rate, seed) for seed in _seeds(name, rival)]))


def row(name: str) -> list[str]:
    """Returns each method's loss on a task over tuned Adam's. Runs that are not made are blank."""
    tuned_adam = _median_rival_loss(name, TUNED_ADAM)

    def cell(loss: float) -> str:
        return f"{loss / tuned_adam:.3g}"

    entry = SUITE[name]
    ours = [our_loss(name, WITH_CALLBACK, seed) for seed in _seeds(name, WITH_CALLBACK)]
    alone = "" if entry.is_slow else cell(our_loss(name, ALONE, SEEDS[0]))
    default_adam = cell(_median_rival_loss(name, DEFAULT_ADAM))
    soap = cell(_median_rival_loss(name, _TUNED_SOAP)) if entry.has_soap else ""
    return [name, cell(float(np.median(ours))), cell(max(ours)), alone, default_adam, soap]


def main() -> None:
    """Prints a row for each task that the command line names, or for all of them."""
    header = ["Task", WITH_CALLBACK, "Its worst seed", ALONE, DEFAULT_ADAM, "Tuned SOAP"]
    markdown.print_table(header, map(row, sys.argv[1:] or SUITE))


if __name__ == "__main__":
    main()
