"""Nested plain values and arrays as the bytes of one .npz file, with no pickling."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from tf_fractal.trainers import UsageError

DAMAGED = "The checkpoint in --workdir is damaged. Restore it, or choose another directory."
# What the checkpoints of earlier formats may lack.
_ADDED_LATER = {"skipped": 0, "best": None, "steps_asked": None, "tail_start": None, "epochs": ()}


def encode(state: dict[str, Any]) -> bytes:
    arrays: list[np.ndarray] = []

    def set_aside(value: Any) -> dict[str, str]:
        arrays.append(np.asarray(value))
        return {"__array__": f"arr_{len(arrays) - 1}"}

    tree = json.dumps(state, default=set_aside)
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, tree=np.frombuffer(tree.encode(), np.uint8))
    return buffer.getvalue()


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Returns a run's decoded checkpoint in the newest format."""
    return {**_ADDED_LATER, **state}


def decode(content: bytes) -> dict[str, Any]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            return json.loads(
                file["tree"].tobytes(),
                object_hook=lambda node: file[node["__array__"]] if "__array__" in node else node,
            )
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError):
        raise UsageError(DAMAGED) from None
