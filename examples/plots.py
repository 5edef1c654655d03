"""Where the small examples put their pictures."""

import os
import pathlib
import sys
from typing import Any

import _tf_fractal_start

_tf_fractal_start.require_extra("sklearn")  # The scripts import this module first.

from absl import flags  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402


def define_workdir(name: str) -> flags.FlagHolder[Any]:
    text = "Where to write the results."
    return flags.DEFINE_string("workdir", f"runs/{name}", text, module_name=sys.argv[0])


def make_workdir(name: str) -> pathlib.Path:
    path = pathlib.Path(name).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        writable = os.access(path, os.W_OK)
    except OSError:
        writable = False
    if not writable:
        sys.exit(f"error: --workdir must be a directory that can be written. Received: {name!r}")
    return path


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * columns + 0.6, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, path: pathlib.Path) -> None:
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}\n")
