"""Keeps the imports of release 0.1 working, now that the trainers are in the package."""

import importlib
import pkgutil
import sys


def forward(old: str, *folders: str) -> None:
    """Makes the module `old` a package that holds every module of the trainers' `folders`."""
    sys.modules[old].__path__ = []
    for folder in folders:
        package = importlib.import_module(f"tf_fractal.trainers.{folder}")
        for found in pkgutil.iter_modules(package.__path__):
            alias(old, found.name, f"{package.__name__}.{found.name}")


def alias(old: str, name: str, new: str) -> None:
    module = sys.modules[f"{old}.{name}"] = importlib.import_module(new)
    setattr(sys.modules[old], name, module)
