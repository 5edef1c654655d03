"""The docs' code runs, their links lead somewhere, and the built package is whole."""

import dataclasses
import inspect
import re
import shutil
import zipfile

import pytest

import tf_fractal
from tests.helpers import ROOT, finish, start_python
from tf_fractal.trainers.training.settings import Settings

PAGES = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_code_runs_page_after_page(tmp_path, monkeypatch):
    """Later examples use the README's `model`, `x` and `y`."""
    monkeypatch.chdir(tmp_path)
    first, *rest = (block for page in PAGES for block in code_blocks(page))
    exec(first, names := {})
    assert names["model"].evaluate(names["x"], names["y"], verbose=0) < 0.02
    for block in rest:
        exec(block, names)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_every_public_name_argument_and_flag_is_in_the_docs():
    names = {*tf_fractal.__all__, *tf_fractal.theory.__all__}
    for item in (getattr(tf_fractal, name) for name in tf_fractal.__all__):
        if callable(item) and not item.__name__.endswith("Error"):
            names.update(inspect.signature(item).parameters)
    names.update(f"--{field.name}" for field in dataclasses.fields(Settings))
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert names - set(re.findall(r"(?:--)?\w+", text)) == set()


def test_the_wheel_holds_the_whole_package(tmp_path):
    pytest.importorskip("build")
    shutil.copytree(ROOT / "tf_fractal", tmp_path / "tf_fractal")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    finish(start_python("-m", "build", "--wheel", "--no-isolation", cwd=tmp_path))
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("tf_fractal/**/*.py")}
    assert sources | {"tf_fractal/py.typed"} <= shipped
