"""Prints results as Markdown tables, ready for the docs. It imports no framework."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a table, each row as soon as it is known."""
    print()
    _print_row(header)
    print("|" + "---|" * len(header))
    for row in rows:
        _print_row(row)


def _print_row(cells: Sequence[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def paired_ratio(seconds: NDArray[Any], baseline: NDArray[Any]) -> str:
    """Returns the median and quartiles of the ratios of paired times, as a table's cell."""
    low, median, high = np.percentile(seconds / baseline, [25, 50, 75])
    return f"{median:.3f} ({low:.3f} to {high:.3f})"


def geometric_mean(ratios: NDArray[Any]) -> str:
    """Returns the geometric mean of the ratios and its standard error, as a table's cell."""
    logs = np.log(ratios)
    mean = np.exp(logs.mean())
    error = mean * logs.std(ddof=1) / np.sqrt(len(logs))
    return f"{mean:.3f} ± {error:.3f}"
