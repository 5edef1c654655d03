"""PreconditionedSGD through `fit` on wide tasks, beside Adam and tuned Adam, Muon and SOAP.

Every figure is from one seed, the one on which the rivals are tuned.

Usage: KERAS_BACKEND=jax python -m benchmarks.wide [--first 0] [--count 15]
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common, store
from benchmarks.jobs import Job, report, rivals
from benchmarks.jobs.measure import ALONE, WITH_CALLBACK
from benchmarks.rivals.muon import Muon
from benchmarks.rivals.soap import SOAP
from benchmarks.tasks.harness import Harness, keras_method
from benchmarks.tasks.wide import wide_job

PUBLISHED = range(15)
RIVALS = {rivals.TUNED_ADAM: keras.optimizers.Adam, "tuned Muon": Muon, rivals.TUNED_SOAP: SOAP}
_SEED = 0
_FIRST_RATE = 0.004


def tuned(job: Job, kind: type[keras.Optimizer]) -> dict[str, float]:
    """Returns the best peak rate, in steps of 2, and its final held-out loss."""
    harness = Harness(job)
    curve = harness.runner(keras_method(kind(), harness.model.trainable_variables))
    loss = functools.cache(lambda peak: curve(rivals.cosine(peak, job.updates), _SEED)[-1])
    rate = rivals.best_rate(loss, _FIRST_RATE, strides=(1,))
    return {"rate": rate, "loss": loss(rate)}


def through_fit(job: Job, optimizer: keras.Optimizer, *callbacks: Any) -> dict[str, float]:
    model = job.compiled(optimizer, _SEED)
    return {"loss": job.curve(model, _SEED, *callbacks)[-1]}


def losses(job: Job) -> dict[str, float]:
    """Returns each method's final held-out loss, and makes the runs that are not yet stored."""
    ours = {
        WITH_CALLBACK: lambda: through_fit(
            job, tf_fractal.PreconditionedSGD(), tf_fractal.AutoFractal()
        ),
        ALONE: lambda: through_fit(job, tf_fractal.PreconditionedSGD()),
    }
    others: dict[str, Callable[[], dict[str, float]]] = {
        name: functools.partial(tuned, job, kind) for name, kind in RIVALS.items()
    }
    others[rivals.UNTUNED] = lambda: through_fit(job, keras.optimizers.Adam())
    found = {}
    for file, methods in (("wide_preconditioned", ours), ("wide_rivals", others)):
        for name, measure in methods.items():
            found[name] = store.remembered(file, f"{job.name} | {name}", measure)["loss"]
    print(job.name, file=sys.stderr, flush=True)
    return found


def main(numbers: range) -> None:
    results = {job.name: losses(job) for job in map(wide_job, numbers)}
    methods = list(next(iter(results.values())))
    table = np.array([[each[name] for name in methods] for each in results.values()])
    by_method = dict(zip(methods, table.T, strict=True))
    ratios = table / by_method[rivals.TUNED_ADAM][:, None]
    common.print_table(
        ["Over tuned Adam", *methods],
        ([name, *np.round(row, 3)] for name, row in zip(results, ratios, strict=True)),
    )
    common.print_table(
        ["Method", "Over tuned Adam", "Its median", "Over tuned SOAP", "Worst, over Adam()"],
        (
            [
                name,
                report.mean_ratio(own / by_method[rivals.TUNED_ADAM]),
                f"{np.median(own / by_method[rivals.TUNED_ADAM]):.3f}",
                report.mean_ratio(own / by_method[rivals.TUNED_SOAP]),
                f"{np.max(own / by_method[rivals.UNTUNED]):.2f}",
            ]
            for name, own in by_method.items()
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=PUBLISHED.start)
    parser.add_argument("--count", type=int, default=len(PUBLISHED))
    options = parser.parse_args()
    if keras.backend.backend() != "jax":
        sys.exit(f"The rivals need KERAS_BACKEND=jax. Received: {keras.backend.backend()}")
    main(range(options.first, options.first + options.count))
