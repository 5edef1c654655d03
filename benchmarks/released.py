"""The last release's optimizer on the drawn jobs, through `fit`. It needs a git clone.

Usage: KERAS_BACKEND=jax python -m benchmarks.released
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from typing import Any

import tf_fractal
from benchmarks import store
from benchmarks.jobs import PUBLISHED, job

RELEASE = "4b8c5a3"  # 0.2.0
_ROOT = store.RESULTS.parents[1]


def curves(number: int) -> dict[str, Any]:
    """Runs in a folder that holds the release, so that `tf_fractal` is the release's."""
    drawn = job(number)
    starts = [drawn.start(seed) for seed in range(3)]
    model = drawn.compiled(optimizer := tf_fractal.PreconditionedSGD())
    optimizer.build(model.trainable_variables)
    variables = model.variables + optimizer.variables
    fresh = [variable.numpy() for variable in optimizer.variables]
    found: dict[str, Any] = {"name": drawn.name}
    for method, kinds in (("With AutoFractal()", [tf_fractal.AutoFractal]), ("Alone", [])):
        found[method] = {"curves": []}
        for seed, start in enumerate(starts):
            for variable, value in zip(variables, start + fresh, strict=True):
                variable.assign(value)
            curve = drawn.curve(model, seed, *(kind() for kind in kinds))
            found[method]["curves"].append([float(f"{loss:.4g}") for loss in curve])
    return found


def main() -> None:
    from benchmarks.jobs import measure, report  # The release lacks what these import.

    environment = {"XLA_FLAGS": measure.QUICK_COMPILING, **os.environ, "PYTHONPATH": str(_ROOT)}
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(subprocess.check_output, cwd=folder, env=environment)
        run(["tar", "-x"], input=run(["git", "-C", _ROOT, "archive", RELEASE, "tf_fractal"]))

        def measured(number: str) -> Any:
            return json.loads(run([sys.executable, "-m", "benchmarks.released", number]))

        results = [
            store.stored(measure.ADAM)[number]
            | store.remembered("jobs_released", number, functools.partial(measured, number))
            for number in map(str, PUBLISHED)
        ]
    report.show_quality(results)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(curves(int(sys.argv[1]))))
    else:
        main()
