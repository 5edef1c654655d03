"""Keeps results in `benchmarks/results`, so that a run is made once. Delete a file to repeat it."""

import json
import pathlib
import subprocess
from collections.abc import Callable
from typing import Any

RESULTS = pathlib.Path(__file__).resolve().parent / "results"
COMMIT = "_commit"  # the key for the commit that last added to a file


def stored(file: str) -> dict[str, Any]:
    path = RESULTS / f"{file}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def keep(file: str, key: str, value: Any) -> None:
    head = ["git", "-C", str(RESULTS.parent), "rev-parse", "--short", "HEAD"]
    commit = subprocess.run(head, capture_output=True, text=True, check=False).stdout.strip()
    results = sorted({**stored(file), key: value, COMMIT: commit}.items())
    lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def remembered(file: str, key: str, measure: Callable[[], Any]) -> Any:
    """Returns the result stored under `key`, measuring it first if there is none."""
    if key not in stored(file):
        keep(file, key, measure())
    return stored(file)[key]
