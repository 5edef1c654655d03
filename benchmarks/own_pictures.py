"""Measures `tf-fractal train` and `predict` as a user runs them, on folders of CIFAR-10 images.

It gives the accuracy, the time and the peak memory of each command, on Linux. This process imports
no framework, since a child's peak memory starts from its parent's.

Usage: python -m benchmarks.own_pictures [defaults] [fine_tuning] [ten_times]
"""

import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image

from benchmarks import markdown

Rows = Iterator[list[str]]

_PROGRAM = pathlib.Path(__file__).resolve().parent.parent / "_tf_fractal_start.py"
_CLASSES = ("plane", "car", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_IMAGES = 5000
_FEW_IMAGES = 200
_FEW_STEPS = 50


def write_images(folder: pathlib.Path, split: str, indices: Sequence[int]) -> pathlib.Path:
    """Writes images of the "train" or "test" split, in a subfolder for each class of `folder`."""
    with np.load(pathlib.Path(os.environ["TF_FRACTAL_DATA"], "cifar10_subset.npz")) as file:
        images = file[f"x_{split}"]
        labels = file[f"y_{split}"].ravel()
    for name in _CLASSES:
        (folder / name).mkdir(parents=True)
    for number, index in enumerate(indices):
        Image.fromarray(images[index]).save(folder / _CLASSES[labels[index]] / f"{number}.png")
    return folder


def run_command(*arguments: Any) -> tuple[str, list[str]]:
    """Runs `tf-fractal`. Returns its output, and its seconds, CPU seconds and peak megabytes."""
    start = time.monotonic()
    command = [sys.executable, str(_PROGRAM), *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed:\n{output}")
    seconds = time.monotonic() - start
    cpu_seconds = usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss * 1024 / 1e6
    return output, [f"{cost:,.0f}" for cost in (seconds, cpu_seconds, megabytes)]


def train(images: pathlib.Path, workdir: pathlib.Path, *flags: str) -> list[str]:
    """Trains on a folder, and returns the cells for the updates, the accuracy and the costs."""
    _, costs = run_command("train", f"--image_dir={images}", f"--workdir={workdir}", *flags)
    result = json.loads((workdir / "result.json").read_text())
    return [f"{result['steps']:,}", f"{result['test_accuracy']:.1%}", *costs]


def predict(workdir: pathlib.Path, *paths: Any) -> list[str]:
    """Classifies images, and returns the same cells as `train`, with a blank for the updates."""
    output, costs = run_command("predict", workdir, *paths)
    predictions = [line.split("\t") for line in output.splitlines()]
    is_right = [pathlib.Path(path).parent.name == name for path, name, _ in predictions]
    return ["", f"{np.mean(is_right):.1%}", *costs]


def defaults(folder: pathlib.Path) -> Rows:
    """Trains with no flags, and then predicts the images that the trainer held out."""
    images = write_images(folder / "images", "train", range(_IMAGES))
    yield [f"`train` on {_IMAGES:,}", *train(images, folder / "run")]
    _, *held_out = (folder / "run" / "held_out.tsv").read_text().splitlines()
    paths = (line.split("\t")[0] for line in held_out)
    yield [f"`predict` on its {len(held_out):,} held out", *predict(folder / "run", *paths)]


def fine_tuning(folder: pathlib.Path) -> Rows:
    """Trains on a few new images: from scratch, and from the model that `defaults` made."""
    if not (folder / "run").exists():
        yield from defaults(folder)
    images = folder / "few"
    write_images(images / "train", "train", range(_IMAGES, _IMAGES + _FEW_IMAGES))
    write_images(images / "test", "test", range(500))
    yield [f"`train` on {_FEW_IMAGES} others", *train(images, folder / "scratch")]
    flag = f"--model={folder / 'run' / 'model.keras'}"
    yield ["The same, fine-tuning the first model", *train(images, folder / "tuned", flag)]


def ten_times(folder: pathlib.Path) -> Rows:
    """Reads and scores ten times as many images, but trains only briefly.

    The images repeat, so the accuracy would mean nothing.
    """
    images = write_images(folder / "many", "train", 5 * list(range(2 * _IMAGES)))
    steps, _, *costs = train(images, folder / "large", f"--steps={_FEW_STEPS}")
    yield [f"`train` on {10 * _IMAGES:,}, cut short by `--steps`", steps, "", *costs]
    two_classes = [images / name for name in _CLASSES[:2]]
    count = sum(len(os.listdir(path)) for path in two_classes)
    _, _, *costs = predict(folder / "large", *two_classes)
    yield [f"`predict` on {count:,} of those", "", "", *costs]


_EXPERIMENTS = {"defaults": defaults, "fine_tuning": fine_tuning, "ten_times": ten_times}


def _rows(names: Sequence[str]) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for name, experiment in _EXPERIMENTS.items():
            if name in names:
                yield from experiment(pathlib.Path(folder))


def main() -> None:
    """Runs the experiments that the command line names, or all of them."""
    names = sys.argv[1:] or list(_EXPERIMENTS)
    unknown = set(names) - set(_EXPERIMENTS)
    if unknown:
        sys.exit(f"Each argument must be one of {list(_EXPERIMENTS)}. Received: {sorted(unknown)}")
    header = ["Command", "Updates", "Held-out accuracy", "Seconds", "CPU seconds", "Peak MB"]
    markdown.print_table(header, _rows(names))


if __name__ == "__main__":
    main()
