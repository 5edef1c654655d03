"""Measures PreconditionedSGD on wide tasks, beside `Adam()` and tuned Adam, Muon and SOAP.

Each figure is a final held-out loss on one seed, the one on which the rivals are tuned. Ours runs
through `fit`. Stored results are reused.

Usage: KERAS_BACKEND=jax python -m benchmarks.wide [--first 0] [--count 15]
"""

import argparse
import functools
import sys

import keras
import numpy as np

import tf_fractal
from benchmarks import markdown, methods, store
from benchmarks.methods import DEFAULT_ADAM, OURS, TUNED_ADAM, TUNED_MUON, TUNED_SOAP
from benchmarks.rivals import tuning
from benchmarks.rivals.muon import Muon
from benchmarks.rivals.soap import SOAP
from benchmarks.tasks import Runner, Task
from benchmarks.tasks.harness import Harness
from benchmarks.tasks.wide import PUBLISHED_SEEDS, wide_task

_TUNED_RIVALS = {TUNED_ADAM: keras.optimizers.Adam, TUNED_MUON: Muon, TUNED_SOAP: SOAP}
_METHODS = [*OURS, *_TUNED_RIVALS, DEFAULT_ADAM]
_RUN_SEED = 0
_FIRST_RATE = 0.004


def measure(task: Task, method: str) -> dict[str, float]:
    """Returns a method's final "loss", and its best peak "rate" if it is tuned."""
    if method in _TUNED_RIVALS:
        curve = Harness(task).keras_curves(_TUNED_RIVALS[method]())
        rate, curves = tuning.tuned_curves(
            curve, task.updates, [_RUN_SEED], first_rate=_FIRST_RATE, strides=[1]
        )
        return {"rate": rate, "loss": curves[0][-1]}
    optimizer = tf_fractal.PreconditionedSGD() if method in OURS else keras.optimizers.Adam()
    run = Runner(task, optimizer).run(_RUN_SEED, methods.callbacks(method), validate=True)
    return {"loss": run.loss}


def final_loss(task: Task, method: str) -> float:
    """Returns a method's stored loss, and measures it first if there is none."""
    file = "wide_preconditioned" if method in OURS else "wide_rivals"
    key = f"{task.name} | {method}"
    return store.load_or_measure(file, key, functools.partial(measure, task, method))["loss"]


def print_tables(seeds: range) -> None:
    """Prints each task's losses over tuned Adam's, and then a summary for each method."""
    names = []
    rows = []
    for task in map(wide_task, seeds):
        rows.append([final_loss(task, method) for method in _METHODS])
        names.append(task.name)
        print(task.name, file=sys.stderr, flush=True)
    losses = dict(zip(_METHODS, np.transpose(rows), strict=True))

    over_adam = np.round(np.array(rows) / losses[TUNED_ADAM][:, None], 3)
    by_task = [[name, *ratios] for name, ratios in zip(names, over_adam, strict=True)]
    markdown.print_table(["Over tuned Adam", *_METHODS], by_task)

    by_method = [
        [
            method,
            markdown.geometric_mean(loss / losses[TUNED_ADAM]),
            f"{np.median(loss / losses[TUNED_ADAM]):.3f}",
            markdown.geometric_mean(loss / losses[TUNED_SOAP]),
            f"{np.max(loss / losses[DEFAULT_ADAM]):.2f}",
        ]
        for method, loss in losses.items()
    ]
    header = ["Method", "Over tuned Adam", "Its median", "Over tuned SOAP", "Worst, over Adam()"]
    markdown.print_table(header, by_method)


def main() -> None:
    """Prints the tables for the range of seeds on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED_SEEDS.start, help="the first seed")
    parser.add_argument("--count", type=int, default=len(PUBLISHED_SEEDS), help="how many tasks")
    options = parser.parse_args()
    backend = keras.backend.backend()
    if backend != "jax":
        sys.exit(f"The rivals' harness needs KERAS_BACKEND=jax. Received: {backend}")
    print_tables(range(options.first, options.first + options.count))


if __name__ == "__main__":
    main()
