"""Measures the last release's optimizer on the small, randomly sampled tasks, and ours over it.

The release is unpacked from git, so this needs a clone. Stored results are reused.

Usage: KERAS_BACKEND=jax python -m benchmarks.released
"""

import functools
import json
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import markdown, methods, store
from benchmarks.jobs import measure, report
from benchmarks.tasks.small import PUBLISHED_SEEDS

_RELEASE = "6974c63"  # 0.3.0
_ROOT = pathlib.Path(__file__).resolve().parent.parent


def released_results() -> list[measure.Result]:
    """Returns each task's result. The release measures it with its own copy of this module."""
    environment = {"XLA_FLAGS": measure.QUICK_COMPILING, **os.environ}
    adam_results = store.load(measure.ADAM_FILE)
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(subprocess.check_output, cwd=folder, env=environment)
        archive = run(["git", "-C", _ROOT, "archive", _RELEASE, "tf_fractal", "benchmarks"])
        run(["tar", "-x"], input=archive)

        def measure_release(seed: str) -> measure.Result:
            return json.loads(run([sys.executable, "-m", "benchmarks.released", seed]))

        results = []
        for seed in map(str, PUBLISHED_SEEDS):
            measure_seed = functools.partial(measure_release, seed)
            released = store.load_or_measure("jobs_released", seed, measure_seed)
            results.append(adam_results[seed] | released)
    return results


def main() -> None:
    """Prints the release's table, and then our losses over the release's."""
    files = [measure.ADAM_FILE, measure.OUR_FILE]
    ours = measure.results(PUBLISHED_SEEDS, files, workers=os.cpu_count() or 1)
    released = released_results()
    report.print_quality(released)
    rows = []
    for method in methods.OURS:
        ratios = report.losses(ours, method) / report.losses(released, method)
        spread = [f"{value:.3g}" for value in (np.median(ratios), min(ratios), max(ratios))]
        rows.append([method, markdown.geometric_mean(ratios), *spread])
    header = ["Method", "Ours over the release", "Its median", "Lowest", "Highest"]
    markdown.print_table(header, rows)


if __name__ == "__main__":
    main()
