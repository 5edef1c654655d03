"""What the examples import."""

import ast
import importlib
import re

from absl import flags

import tf_fractal
from tests.helpers import ROOT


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
    assert "tf_fractal.AutoFractal" in ours
    # The trainers and the callbacks share one way to exchange values between processes.
    assert ours <= public | {"tf_fractal.workers.Workers"}
