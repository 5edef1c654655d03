"""The last release's optimizer on the drawn jobs, and ours over it. It needs a git clone.

Usage: KERAS_BACKEND=jax python -m benchmarks.released
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

from benchmarks import common, store
from benchmarks.jobs import PUBLISHED, measure, report

RELEASE = "6974c63"  # 0.3.0
_ROOT = store.RESULTS.parents[1]


def released_results() -> list[dict[str, Any]]:
    """Returns each job's curves, which the release measures with its own copy of this module."""
    environment = {"XLA_FLAGS": measure.QUICK_COMPILING, **os.environ}
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(subprocess.check_output, cwd=folder, env=environment)
        archive = run(["git", "-C", _ROOT, "archive", RELEASE, "tf_fractal", "benchmarks"])
        run(["tar", "-x"], input=archive)

        def measured(number: str) -> Any:
            return json.loads(run([sys.executable, "-m", "benchmarks.released", number]))

        return [
            store.stored(measure.ADAM)[number]
            | store.remembered("jobs_released", number, functools.partial(measured, number))
            for number in map(str, PUBLISHED)
        ]


def main() -> None:
    ours = measure.results(PUBLISHED, [measure.ADAM, measure.OURS], os.cpu_count() or 1)
    released = released_results()
    report.show_quality(released)
    ratios = {x: report.losses(ours, x) / report.losses(released, x) for x in report.OURS}
    common.print_table(
        ["Method", "Ours over the release", "Its median", "Lowest", "Highest"],
        (
            [method, report.mean_ratio(own), *(f"{f(own):.3g}" for f in (np.median, min, max))]
            for method, own in ratios.items()
        ),
    )


if __name__ == "__main__":
    main()
