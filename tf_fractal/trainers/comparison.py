"""Compares finished runs in one table and one plot, for `tf-fractal compare`."""

import json
import math
import pathlib
import sys
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from tf_fractal.trainers import UsageError, text

Result = dict[str, Any]  # The content of a run's result.json.

_REQUIRED_KEYS = ("flags", "steps", "train_loss", "test_accuracy")
# What the results of earlier releases may lack.
_OPTIONAL_KEYS: Result = {
    "epochs": (),
    "test_loss": None,
    "seconds": None,
    "diverged": False,
    "divergence": None,
}
_RESULT_COLUMNS = ("updates", "train loss", "test loss", "test accuracy", "seconds")

# The plot's metadata holds this, so that the command overwrites only its own plots.
_SIGNATURE = "tf-fractal compare"
# The key in each epoch's entry, and the title of its panel.
_CURVES = {
    "train_loss": "training loss",
    "held_out_loss": "held-out loss",
    "held_out_accuracy": "held-out accuracy",
}
_COLOURS = 10  # Matplotlib's cycle has this many. After them, the line style changes.
_LINE_STYLES = ("-", "--", ":", "-.")
_LOSS_MARGIN = 1.1
_DPI = 110


def compare(paths: Sequence[str], plot: str) -> None:
    """Prints a table of runs, best first, with the flags in which they differ, and plots them.

    Args:
        paths: The runs' work directories.
        plot: The .png file in which to draw each epoch's losses and accuracy.
    """
    plot_path = pathlib.Path(plot).expanduser()
    _check_plot_path(plot_path)
    results = _read_results(paths)
    results = dict(sorted(results.items(), key=lambda item: _sort_key(item[1])))
    flag_names = _differing_flags(list(results.values()))

    header = ["run", *flag_names, *_RESULT_COLUMNS, "diverged"]
    rows = [_table_row(result, flag_names) for result in results.values()]
    text.print_table(header, list(results), rows)

    figure = _plot(results, flag_names)
    try:
        figure.savefig(plot_path, format="png", dpi=_DPI, metadata={"Software": _SIGNATURE})
    except OSError as error:
        raise UsageError(f"--plot={plot!r} cannot be written: {error.strerror}.") from None
    print(f"\nThe curves are in {text.escape(plot_path)}")


def _check_plot_path(path: pathlib.Path) -> None:
    """Raises a `UsageError` unless `path` is a new .png file, or an earlier plot of ours."""
    if path.suffix.lower() != ".png":
        raise UsageError(f"--plot must name a .png file. Received: {str(path)!r}")
    if not path.exists():
        return
    try:
        with Image.open(path) as image:
            is_ours = image.info.get("Software") == _SIGNATURE
    except OSError:
        is_ours = False
    if not is_ours:
        raise UsageError(f"{str(path)!r} is not this command's file. Give another --plot.")


def _read_results(paths: Sequence[str]) -> dict[str, Result]:
    """Returns the results by directory. Whatever is not a finished run is named and left out."""
    results = {}
    for name in paths:
        folder = pathlib.Path(name).expanduser()
        if not folder.exists():
            raise UsageError(f"{name!r} does not exist.")
        if (folder / "result.json").is_file():
            results[str(folder)] = _read_result(folder / "result.json")
        else:
            print(f"Leaving out {text.escape(name)}: it is not a finished run.", file=sys.stderr)
    if not results:
        raise UsageError("Give the work directories of finished runs: tf-fractal compare runs/*")
    return results


def _read_result(path: pathlib.Path) -> Result:
    """Returns a result of any format, with defaults for what older formats lack."""
    try:
        stored = json.loads(path.read_bytes())
        required = {key: stored[key] for key in _REQUIRED_KEYS}
        required["flags"] = dict(required["flags"])
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{str(path)!r} is damaged, or not this tool's.") from None
    return {**_OPTIONAL_KEYS, **stored, **required}


def _sort_key(result: Result) -> tuple[bool, float, float]:
    """Orders runs by falling test accuracy, then by training loss, with diverged runs last."""
    accuracy = result["test_accuracy"]
    if accuracy is None:
        accuracy = 0.0
    loss = result["train_loss"]
    if loss is None:
        loss = math.inf
    return bool(result["diverged"]), -accuracy, loss


def _differing_flags(results: list[Result]) -> list[str]:
    """Returns the names of the flags that have more than one value among the runs."""
    values: dict[str, set[str]] = {}
    for result in results:
        for name, value in result["flags"].items():
            values.setdefault(name, set()).add(repr(value))
    return [name for name in values if len(values[name]) > 1 and name != "workdir"]


def _table_row(result: Result, flag_names: list[str]) -> list[str]:
    if result["divergence"] is not None:
        diverged = "at update {update}: {cause}".format(**result["divergence"])
    elif result["diverged"]:
        diverged = "yes"
    else:
        diverged = "no"
    flag_cells = [_cell(result["flags"].get(name)) for name in flag_names]
    return [
        *flag_cells,
        _cell(result["steps"]),
        _cell(result["train_loss"], ".5g"),
        _cell(result["test_loss"], ".5g"),
        _cell(result["test_accuracy"], ".2%"),
        _cell(result["seconds"], ".0f"),
        diverged,
    ]


def _cell(value: Any, format_spec: str = "") -> str:
    if value is None:
        return "-"
    return format(value, format_spec)


def _plot(results: dict[str, Result], flag_names: list[str]) -> Figure:
    """Returns a figure with a panel for each of `_CURVES`, and a line in it for each run."""
    legend_height = 0.2 * len(results)
    figure = Figure(figsize=(11, 3.8 + legend_height), layout="constrained")
    panels = figure.subplots(1, len(_CURVES))
    for panel, (key, title) in zip(panels, _CURVES.items(), strict=True):
        for index, (folder, result) in enumerate(results.items()):
            _draw_curve(panel, result, key, _legend_label(folder, result, flag_names), index)
        panel.set(title=title, xlabel="update")
        if key.endswith("loss"):
            _scale_loss_axis(panel, list(results.values()), key)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", fontsize=8)
    return figure


def _draw_curve(panel: Axes, result: Result, key: str, label: str, index: int) -> None:
    """Draws one run's curve, in the colour and line style of the run at this `index`."""
    updates = [epoch["update"] for epoch in result["epochs"]]
    values = [math.nan if epoch[key] is None else epoch[key] for epoch in result["epochs"]]
    style_index, colour_index = divmod(index, _COLOURS)
    panel.plot(
        updates,
        values,
        marker=".",
        markersize=3,
        label=label,
        color=f"C{colour_index}",
        linestyle=_LINE_STYLES[style_index % len(_LINE_STYLES)],
    )


def _legend_label(folder: str, result: Result, flag_names: list[str]) -> str:
    label = " ".join(f"{name}={_cell(result['flags'].get(name))}" for name in flag_names)
    if not label:
        label = f"run {folder}"
    if result["diverged"]:
        label += " (diverged)"
    # Matplotlib reads the text between dollar signs as a formula.
    return text.escape(label).replace("$", r"\$")


def _scale_loss_axis(panel: Axes, results: list[Result], key: str) -> None:
    """Fits a logarithmic axis to the healthy runs, since a diverged one would flatten them."""
    healthy = [result for result in results if not result["diverged"]]
    losses = [epoch[key] for result in healthy for epoch in result["epochs"] if epoch[key]]
    if losses:
        panel.set(yscale="log", ylim=(min(losses) / _LOSS_MARGIN, max(losses) * _LOSS_MARGIN))
