"""`tf-fractal train` and `predict` as a user runs them, on folders of CIFAR-10 pictures.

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

ROOT = pathlib.Path(__file__).resolve().parent.parent
NAMES = ("plane", "car", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
PICTURES, FEW, FEW_STEPS = 5000, 200, 50

Rows = Iterator[list[str]]


def write(folder: pathlib.Path, part: str, rows: Sequence[int]) -> pathlib.Path:
    with np.load(pathlib.Path(os.environ["TF_FRACTAL_DATA"], "cifar10_subset.npz")) as file:
        images, labels = file[f"x_{part}"], file[f"y_{part}"].ravel()
    for name in NAMES:
        (folder / name).mkdir(parents=True)
    for number, row in enumerate(rows):
        Image.fromarray(images[row]).save(folder / NAMES[labels[row]] / f"{number}.png")
    return folder


def command(*words: Any) -> tuple[str, list[str]]:
    """Returns the output, and the seconds, CPU seconds and peak megabytes (on Linux)."""
    start = time.monotonic()
    line = [sys.executable, *map(str, [ROOT / "_tf_fractal_start.py", *words])]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, use = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words} failed:\n{output}")
    costs = time.monotonic() - start, use.ru_utime + use.ru_stime, use.ru_maxrss * 1024 / 1e6
    return output, [f"{cost:,.0f}" for cost in costs]


def train(pictures: pathlib.Path, workdir: pathlib.Path, *flags: str) -> list[str]:
    _, costs = command("train", f"--image_dir={pictures}", f"--workdir={workdir}", *flags)
    result = json.loads((workdir / "result.json").read_text())
    return [f"{result['steps']:,}", f"{result['test_accuracy']:.1%}", *costs]


def predict(workdir: pathlib.Path, *paths: Any) -> list[str]:
    output, costs = command("predict", workdir, *paths)
    rows = [line.split("\t") for line in output.splitlines()]
    hits = [pathlib.Path(path).parent.name == name for path, name, _ in rows]
    return ["", f"{np.mean(hits):.1%}", *costs]


def defaults(home: pathlib.Path) -> Rows:
    pictures = write(home / "pictures", "train", range(PICTURES))
    yield [f"`train` on {PICTURES:,}", *train(pictures, home / "run")]
    _, *held_out = (home / "run" / "held_out.tsv").read_text().splitlines()
    paths = (line.split("\t")[0] for line in held_out)
    yield [f"`predict` on its {len(held_out):,} held out", *predict(home / "run", *paths)]


def fine_tuning(home: pathlib.Path) -> Rows:
    """The model comes from `defaults`, and has seen none of these pictures."""
    if not (home / "run").exists():
        yield from defaults(home)
    write(home / "few" / "train", "train", range(PICTURES, PICTURES + FEW))
    write(home / "few" / "test", "test", range(500))
    yield [f"`train` on {FEW} others", *train(home / "few", home / "fresh")]
    flag = f"--model={home / 'run' / 'model.keras'}"
    yield ["The same, fine-tuning the first model", *train(home / "few", home / "tuned", flag)]


def ten_times(home: pathlib.Path) -> Rows:
    """Reads and scores all, but trains briefly. The pictures repeat, so it gives no accuracy."""
    pictures = write(home / "many", "train", [*range(2 * PICTURES)] * 5)
    steps, _, *costs = train(pictures, home / "large", f"--steps={FEW_STEPS}")
    yield [f"`train` on {10 * PICTURES:,}, cut short by `--steps`", steps, "", *costs]
    folders = [pictures / name for name in NAMES[:2]]
    count = sum(len(os.listdir(folder)) for folder in folders)
    yield [f"`predict` on {count:,} of those", "", "", *predict(home / "large", *folders)[2:]]


def main(names: Sequence[str]) -> None:
    # This process stays small, since a child's peak memory starts from its parent's.
    experiments = {each.__name__: each for each in (defaults, fine_tuning, ten_times)}
    if unknown := set(names) - set(experiments):
        sys.exit(f"Each argument must be one of {list(experiments)}. Received: {sorted(unknown)}")
    print("| Command | Updates | Held-out accuracy | Seconds | CPU seconds | Peak MB |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as home:
        for name in (name for name in experiments if name in names or not names):
            for row in experiments[name](pathlib.Path(home)):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
