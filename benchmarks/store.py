"""Keeps results in `benchmarks/results`, so that a run is made once. Delete a file to repeat it."""

import json
import pathlib
from collections.abc import Callable
from typing import Any

RESULTS = pathlib.Path(__file__).resolve().parent / "results"


def remembered(file: str, key: str, measure: Callable[[], Any]) -> Any:
    """Returns the result stored under `key`, measuring it first if there is none."""
    path = RESULTS / f"{file}.json"

    def stored() -> dict[str, Any]:
        return json.loads(path.read_text()) if path.exists() else {}

    if key not in stored():
        value = measure()
        results = sorted({**stored(), key: value}.items())
        lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results)
        RESULTS.mkdir(exist_ok=True)
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return stored()[key]
