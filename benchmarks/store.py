"""Keeps results in `benchmarks/results`, so that a slow run is made only once.

Each file maps keys to results, one on a line, and records the commit that last added to it.
Delete a file, or a line, to measure it again.
"""

import json
import pathlib
import subprocess
from collections.abc import Callable
from typing import Any

_RESULTS = pathlib.Path(__file__).resolve().parent / "results"
_COMMIT_KEY = "_commit"


def load(file: str) -> dict[str, Any]:
    """Returns all the results in a file, which is named without its extension."""
    path = _path(file)
    if not path.exists():
        return {}
    return json.loads(path.read_text(encoding="utf-8"))


def save(file: str, key: str, result: Any) -> None:
    """Adds a result to a file, in place of any that has the same key."""
    results = load(file)
    results[key] = result
    results[_COMMIT_KEY] = _current_commit()
    lines = [f"{json.dumps(name)}: {json.dumps(results[name])}" for name in sorted(results)]
    _RESULTS.mkdir(exist_ok=True)
    _path(file).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_or_measure(file: str, key: str, measure: Callable[[], Any]) -> Any:
    """Returns the result stored under `key`, measuring and saving it first if there is none."""
    if key not in load(file):
        save(file, key, measure())
    return load(file)[key]


def _path(file: str) -> pathlib.Path:
    return _RESULTS / f"{file}.json"


def _current_commit() -> str:
    command = ["git", "-C", str(_RESULTS.parent), "rev-parse", "--short", "HEAD"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
