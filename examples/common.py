"""Keeps the imports of release 0.1, such as `examples.common.trainer`, working."""

import importlib
import sys

from examples import UsageError

__all__ = ["UsageError"]
__path__: list[str] = []  # Only a package may have submodules.

_TRAINING = (
    *("checkpoint", "cli", "cluster", "loop", "models", "pipeline"),
    *("rates", "report", "settings", "step", "trainer", "workdir"),
)
_MOVED = {
    "data": "data.loading",
    "pictures": "pictures",
    **{name: f"data.{name}" for name in ("arrays", "npz", "tfds_source")},
    **{name: f"training.{name}" for name in _TRAINING},
}

for _old, _new in _MOVED.items():
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = importlib.import_module(
        f"examples.{_new}"
    )
