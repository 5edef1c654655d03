"""Encodes a checkpoint, a nest of plain values and arrays, as the bytes of one .npz file.

The nest is stored as JSON, in which each array is replaced by the name that it has in the file.
Nothing is pickled, so opening a checkpoint runs no code.
"""

import io
import json
import zipfile
from typing import Any

import numpy as np

from tf_fractal.trainers import UsageError

DAMAGED = "The checkpoint in --workdir is damaged. Restore it, or choose another directory."
_ARRAY_KEY = "__array__"


def encode(state: dict[str, Any]) -> bytes:
    """Returns the content of a .npz file that holds `state`."""
    arrays: list[np.ndarray] = []

    def store_array(value: Any) -> dict[str, str]:
        name = f"arr_{len(arrays)}"  # `np.savez` names its positional arguments so.
        arrays.append(np.asarray(value))
        return {_ARRAY_KEY: name}

    tree = json.dumps(state, default=store_array)
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, tree=np.frombuffer(tree.encode(), np.uint8))
    return buffer.getvalue()


def decode(content: bytes) -> dict[str, Any]:
    """Returns the state that `encode` was given.

    Raises:
        UsageError: If the content is damaged.
    """
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:

            def load_array(node: dict[str, Any]) -> Any:
                if _ARRAY_KEY in node:
                    return file[node[_ARRAY_KEY]]
                return node

            return json.loads(file["tree"].tobytes(), object_hook=load_array)
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError):
        raise UsageError(DAMAGED) from None
