"""The `--workdir` flag of the small examples, and the plots that they save there."""

import os
import pathlib
import sys
from typing import Any

import _tf_fractal_start

# The scripts import this module first, so that a missing package gives a one-line error.
_tf_fractal_start.require_extra("sklearn")

from absl import flags  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

# The sizes of a figure's parts, in inches.
_PANEL_WIDTH = 4.6
_PANEL_HEIGHT = 3.4
_MARGIN = 0.6


def define_workdir(example_name: str) -> flags.FlagHolder[Any]:
    """Defines the `--workdir` flag, so that the running script's `--help` lists it."""
    return flags.DEFINE_string(
        "workdir", f"runs/{example_name}", "Where to write the results.", module_name=sys.argv[0]
    )


def make_workdir(name: str) -> pathlib.Path:
    """Creates the directory and returns its path, or exits if it cannot be written."""
    path = pathlib.Path(name).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        is_writable = os.access(path, os.W_OK)
    except OSError:
        is_writable = False
    if not is_writable:
        sys.exit(f"error: --workdir must be a directory that can be written. Received: {name!r}")
    return path


def new_figure(panels: int = 1) -> tuple[Figure, Any]:
    """Returns a figure with a row of panels, and its one Axes or its array of them."""
    size = (_PANEL_WIDTH * panels + _MARGIN, _PANEL_HEIGHT)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(1, panels)


def save(figure: Figure, path: pathlib.Path) -> None:
    """Writes the figure to a file, and prints its path."""
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}\n")
