"""Sets finished runs side by side, in one table and one plot."""

import json
import math
import pathlib
import sys
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from tf_fractal.trainers import UsageError, text

Result = dict[str, Any]

_SIGNATURE = "tf-fractal compare"  # in the plot's metadata, so that no other file is overwritten
_CURVES = {
    "train_loss": "training loss",
    "held_out_loss": "held-out loss",
    "held_out_accuracy": "held-out accuracy",
}
_LINE_STYLES = ("-", "--", ":", "-.")


def compare(paths: Sequence[str], plot: str) -> None:
    """Prints the runs, best first, with the flags in which they differ. Draws them in `plot`."""
    plot_path = pathlib.Path(plot).expanduser()
    _require_own_or_new(plot_path)
    results = _read_all(paths)
    results = dict(sorted(results.items(), key=lambda item: _rank(item[1])))
    differing = _differing_flags(list(results.values()))
    header = ["run", *differing, "updates", "train loss", "test loss", "test accuracy", "seconds"]
    rows = [_row(result, differing) for result in results.values()]
    text.print_table([*header, "diverged"], list(results), rows)
    try:
        _figure(results, differing).savefig(
            plot_path, format="png", dpi=110, metadata={"Software": _SIGNATURE}
        )
    except OSError as error:
        raise UsageError(f"--plot={plot!r} cannot be written: {error.strerror}.") from None
    print(f"\nThe curves are in {text.shown(plot_path)}")


def _require_own_or_new(path: pathlib.Path) -> None:
    if path.suffix.lower() != ".png":
        raise UsageError(f"--plot must name a .png file. Received: {str(path)!r}")
    if not path.exists():
        return
    try:
        with Image.open(path) as image:
            is_own = image.info.get("Software") == _SIGNATURE
    except OSError:
        is_own = False
    if not is_own:
        raise UsageError(f"{str(path)!r} is not this command's file. Give another --plot.")


def _read_all(paths: Sequence[str]) -> dict[str, Result]:
    """Names on standard error whatever is not a finished run, and goes on."""
    results = {}
    for name in paths:
        folder = pathlib.Path(name).expanduser()
        if not folder.exists():
            raise UsageError(f"{name!r} does not exist.")
        if (folder / "result.json").is_file():
            results[str(folder)] = _read(folder / "result.json")
        else:
            print(f"Leaving out {text.shown(name)}: it is not a finished run.", file=sys.stderr)
    if not results:
        raise UsageError("Give the work directories of finished runs: tf-fractal compare runs/*")
    return results


def _read(path: pathlib.Path) -> Result:
    """Returns a result of any format, with the parts that older ones lack."""
    try:
        result = json.loads(path.read_bytes())
        needed = {name: result[name] for name in ("steps", "train_loss", "test_accuracy")}
        needed["flags"] = dict(result["flags"])
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{str(path)!r} is damaged, or not this tool's.") from None
    return {"epochs": [], "test_loss": None, "divergence": None, **result, **needed}


def _rank(result: Result) -> tuple[bool, float, float]:
    loss = result["train_loss"]
    return (
        bool(result.get("diverged")),
        -(result["test_accuracy"] or 0.0),
        math.inf if loss is None else loss,
    )


def _differing_flags(results: list[Result]) -> list[str]:
    values: dict[str, set[str]] = {}
    for result in results:
        for name, value in result["flags"].items():
            values.setdefault(name, set()).add(repr(value))
    return [name for name in values if len(values[name]) > 1 and name != "workdir"]


def _row(result: Result, differing: list[str]) -> list[str]:
    ending = "yes" if result.get("diverged") else "no"
    if result["divergence"] is not None:
        ending = "at update {update}: {cause}".format(**result["divergence"])
    return [
        *(_cell(result["flags"].get(flag)) for flag in differing),
        _cell(result["steps"]),
        _cell(result["train_loss"], ".5g"),
        _cell(result["test_loss"], ".5g"),
        _cell(result["test_accuracy"], ".2%"),
        _cell(result.get("seconds"), ".0f"),
        ending,
    ]


def _cell(value: Any, style: str = "") -> str:
    return "-" if value is None else format(value, style)


def _figure(results: dict[str, Result], differing: list[str]) -> Figure:
    figure = Figure(figsize=(11, 3.8 + 0.2 * len(results)), layout="constrained")
    panels = figure.subplots(1, len(_CURVES))
    for number, (name, result) in enumerate(results.items()):
        flags = (f"{flag}={_cell(result['flags'].get(flag))}" for flag in differing)
        label = text.shown(" ".join(flags) or f"run {name}").replace("$", r"\$")
        if result.get("diverged"):
            label += " (diverged)"
        epochs = result["epochs"]
        style = {"color": f"C{number % 10}", "linestyle": _LINE_STYLES[number // 10 % 4]}
        for panel, key in zip(panels, _CURVES, strict=True):
            values = [math.nan if epoch[key] is None else epoch[key] for epoch in epochs]
            updates = [epoch["update"] for epoch in epochs]
            panel.plot(updates, values, marker=".", markersize=3, label=label, **style)
    sound = [result for result in results.values() if not result.get("diverged")]
    for panel, (key, title) in zip(panels, _CURVES.items(), strict=True):
        panel.set(title=title, xlabel="update")
        # A diverged run's losses would flatten every other curve.
        values = [epoch[key] for result in sound for epoch in result["epochs"] if epoch[key]]
        if key.endswith("loss") and values:
            panel.set(yscale="log", ylim=(min(values) / 1.1, max(values) * 1.1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", fontsize=8)
    return figure
