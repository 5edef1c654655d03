"""The docs' code runs, their links lead somewhere, and the built package is whole."""

import glob
import importlib.util
import inspect
import re
import shlex
import shutil
import zipfile

import nbclient
import nbformat
import pytest
from absl import flags
from PIL import Image

import tf_fractal
from tests.helpers import ROOT, finish, start_python
from tf_fractal.trainers import command
from tf_fractal.trainers.training import cli, settings
from tf_fractal.trainers.training.settings import paper_settings

PAGES = [
    ROOT / "README.md",
    ROOT / "BUILD_NOTES.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def code_blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(code_blocks(page, "bash")).replace("\\\n", "").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.slow
def test_the_code_runs_page_after_page(tmp_path, monkeypatch):
    """A page that imports nothing goes on from the README's `model`, `x` and `y`."""
    monkeypatch.chdir(tmp_path)
    for name, folder in enumerate(
        ["pets/cat", "pets/dog", "breeds/pug", "breeds/fox", "more_pictures"]
    ):
        (tmp_path / folder).mkdir(parents=True)
        for number, path in enumerate(["new.jpg", f"{folder}/1.jpg", f"{folder}/2.jpg"]):
            Image.new("RGB", (8, 8), (50 * name, 10 * number, 90)).save(path)
    monkeypatch.setattr(settings, "_MOST_EPOCHS", 5)
    shared, typed = {}, []
    for page in PAGES:
        for program, *words in commands(page):
            if program == "tf-fractal" and words not in typed:
                expanded = [path for word in words for path in glob.glob(word) or [word]]
                assert command.main(expanded) == 0, words
                typed.append(words)
        blocks = code_blocks(page)
        stands_alone = page != PAGES[0] and blocks and blocks[0].startswith("import")
        names = {} if stands_alone else shared
        for block in blocks:
            exec(block, names)
            if page == PAGES[0]:
                assert names["model"].evaluate(names["x"], names["y"], verbose=0) < 0.02


def test_the_scripts_and_flags_that_the_pages_name_exist():
    """These download data or take hours; `tests/trainers` runs the scripts on small files."""
    values = flags.FlagValues()
    cli.define({"": paper_settings("cnn")}, values)
    for page in PAGES:
        for _, *words in (words for words in commands(page) if words[0] == "python"):
            script = f"{words[1].replace('.', '/')}.py" if words[0] == "-m" else words[0]
            assert (ROOT / script).exists() or not script.startswith(("examples", "benchmarks"))
            assert "train_" not in script or values(words) == [script]
        for name in re.findall(r"-m benchmarks\.(\w+)", page.read_text(encoding="utf-8")):
            assert importlib.util.find_spec(f"benchmarks.{name}"), page


@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_it_says(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    checks = """
assert losses["PreconditionedSGD"] < losses["Adam"], losses
assert losses["monitored"] < 0.5 and not losses["alone"] < 5, losses
"""
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    nbclient.execute(notebook, cwd=ROOT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3


@pytest.mark.slow
def test_the_site_builds_with_no_warning_and_has_every_public_name(tmp_path):
    finish(start_python("-m", "mkdocs", "build", "--strict", f"--site-dir={tmp_path}"))
    reference = (tmp_path / "reference" / "index.html").read_text(encoding="utf-8")
    for module in (tf_fractal, tf_fractal.theory, tf_fractal.steps):
        for name in module.__all__:
            assert f'id="{module.__name__}.{name}"' in reference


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
    names.update(f"--{name}" for name in paper_settings("cnn").flags())
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert names - set(re.findall(r"(?:--)?\w+", text)) == set()


@pytest.mark.slow
def test_the_wheel_holds_the_whole_package(tmp_path):
    pytest.importorskip("build")
    shutil.copytree(ROOT / "tf_fractal", tmp_path / "tf_fractal")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "_tf_fractal_start.py"):
        shutil.copy(ROOT / name, tmp_path)
    finish(start_python("-m", "build", "--no-isolation", cwd=tmp_path))  # by way of the sdist
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
        scripts = wheel.read(f"tf_fractal-{tf_fractal.__version__}.dist-info/entry_points.txt")
    assert b"tf-fractal = _tf_fractal_start:main" in scripts
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("tf_fractal/**/*.py")}
    assert sources | {"tf_fractal/py.typed", "_tf_fractal_start.py"} <= shipped
