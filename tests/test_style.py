"""The rules of style that ruff has no check for."""

import ast
import inspect

import pytest

import tf_fractal
from tests.helpers import ROOT

SOURCES = sorted(
    path
    for folder in ("tf_fractal", "examples", "benchmarks", "tests")
    for path in ROOT.glob(f"{folder}/**/*.py")
)
PUBLIC = {
    name: getattr(module, name)
    for module in (tf_fractal, tf_fractal.steps, tf_fractal.theory)
    for name in module.__all__
    if callable(getattr(module, name))
}


def is_packed(node):
    """Whether it is `:=`, `a, b = x, y`, `a = b = x`, or one conditional expression in another."""
    if isinstance(node, ast.Assign):
        is_parallel = isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        return is_parallel or len(node.targets) > 1
    if isinstance(node, ast.IfExp):
        return isinstance(node.body, ast.IfExp) or isinstance(node.orelse, ast.IfExp)
    return isinstance(node, ast.NamedExpr)


def test_a_line_holds_one_idea():
    packed = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_packed(node)
    ]
    assert packed == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_an_example_every_argument_and_the_result(name):
    """Pytest runs the examples, as doctests."""
    item = PUBLIC[name]
    text = inspect.cleandoc(item.__doc__)
    assert "Examples:\n" in text and ">>> " in text
    assert inspect.isclass(item) or "Returns:\n" in text
    for argument in inspect.signature(item).parameters:
        assert f"{argument}: " in text
