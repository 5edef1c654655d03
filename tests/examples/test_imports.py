"""What the examples import, and what other programs may import from them."""

import ast
import importlib
import re

import pytest
from absl import flags

import tf_fractal
from tests.helpers import ROOT

RELEASED = {
    "arrays": "images labels CLASSES",
    "checkpoint": "encode decode",
    "cli": "define_flags run",
    "cluster": "Cluster mirrored_cpus",
    "data": "load Split Splits",
    "loop": "run updates_done",
    "models": "build logistic cnn resnet",
    "npz": "read",
    "pictures": "define_workdir make_workdir panels save",
    "pipeline": "Pipeline without_autotuning",
    "rates": "schedule optimizer",
    "report": "evaluate save_plot save_network",
    "settings": "Settings paper_settings SCHEDULES",
    "step": "TrainingModel as_float",
    "tfds_source": "read",
    "trainer": "train prepare Run",
    "workdir": "Workdir identity FORMAT_VERSION",
}


@pytest.mark.parametrize("name", RELEASED)
def test_released_imports_work(name):
    module = importlib.import_module(f"examples.common.{name}")
    assert module is getattr(importlib.import_module("examples.common"), name)
    assert set(RELEASED[name].split()) <= set(dir(module))


def test_the_released_folders_still_import():
    from examples.training.settings import Settings

    from examples import UsageError
    from examples.data import photos

    for item in (UsageError, photos.read, Settings):
        assert item.__module__.startswith("tf_fractal.trainers")


def test_all_scripts_import_into_one_program():
    for path in (ROOT / "examples").glob("[!_]*.py"):
        importlib.import_module(f"examples.{path.stem}")
    assert "learning_rate" not in flags.FLAGS


def test_the_examples_use_only_public_names():
    modules = (tf_fractal, tf_fractal.steps, tf_fractal.theory)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    used = set()
    for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("tf_fractal/trainers/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                used.update(f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                used.update(alias.name for alias in node.names)
            elif isinstance(node, ast.Attribute) and "(" not in ast.unparse(node):
                used.add(ast.unparse(node))
    ours = {name for name in used if re.match(r"tf_fractal\.(?!trainers|__version__)", name)}
    assert "tf_fractal.AutoFractal" in ours and ours <= public
