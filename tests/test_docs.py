"""The docs' code runs, their links lead somewhere, and the built package is whole."""

import glob
import importlib.util
import inspect
import pathlib
import re
import shlex
import shutil
import typing
import zipfile

import nbclient
import nbformat
import pytest
from absl import flags
from PIL import Image

import tf_fractal
from tests.helpers import ROOT, finish, start_python
from tf_fractal.monitor.events import Kind
from tf_fractal.trainers import command
from tf_fractal.trainers.training import cli
from tf_fractal.trainers.training.settings import SCHEDULES, paper_settings

README = ROOT / "README.md"
OWN_IMAGES = ROOT / "docs" / "own_images.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "BUILD_NOTES.md", ROOT / "CHANGELOG.md", *MANUAL]

# A block of Python, and the block of text that directly follows it, if there is one.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Returns each example's code, with the output that the page shows for it."""
    return EXAMPLE.findall(read(page))


def commands(page, program):
    """Returns the arguments of each of the page's shell commands that runs `program`."""
    script = "".join(re.findall(r"```bash\n(.*?)```", read(page), re.DOTALL))
    lines = script.replace("\\\n", "").splitlines()
    calls = [line for line in lines if line.startswith(f"{program} ")]
    return [shlex.split(call, comments=True)[1:] for call in calls]


def run_examples(page, capsys):
    """Runs the page's examples in order, and returns the variables that each one left."""
    variables = {}
    after_each = []
    for code, shown_output in examples(page):
        exec(code, variables)
        assert shown_output in capsys.readouterr().out
        after_each.append(dict(variables))
    return after_each


@pytest.fixture
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def image_folders(empty_directory):
    """Writes the images and folders that the docs' commands name."""
    folders = ["pets/cat", "pets/dog", "breeds/pug", "breeds/fox", "more_images"]
    for folder_index, folder in enumerate(folders):
        pathlib.Path(folder).mkdir(parents=True)
        for image_index, path in enumerate(["new.jpg", f"{folder}/1.jpg", f"{folder}/2.jpg"]):
            Image.new("RGB", (8, 8), (50 * folder_index, 10 * image_index, 90)).save(path)


@pytest.mark.slow
def test_each_example_in_the_readme_trains_its_model(empty_directory, capsys):
    results = run_examples(README, capsys)
    assert results
    for variables in results:
        assert variables["model"].evaluate(variables["x"], variables["y"], verbose=0) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page not in (README, OWN_IMAGES)],
    ids=lambda page: page.name,
)
def test_each_page_runs_by_itself_and_prints_what_it_shows(page, empty_directory, capsys):
    run_examples(page, capsys)


@pytest.mark.slow
def test_the_tf_fractal_commands_run_and_keras_loads_their_model(image_folders, capsys):
    calls = [tuple(words) for page in PAGES for words in commands(page, "tf-fractal")]
    for words in dict.fromkeys(calls):
        arguments = [path for word in words for path in glob.glob(word) or [word]]
        if arguments[0] == "train":
            arguments.append("--epochs=1")
        assert command.main(arguments) == 0, words
    run_examples(OWN_IMAGES, capsys)


def test_the_scripts_and_flags_that_the_pages_name_exist():
    """These download data or take hours; `tests/trainers` runs the scripts on small files."""
    flag_values = flags.FlagValues()
    cli.define({"": paper_settings("cnn")}, flag_values)
    for page in PAGES:
        for words in commands(page, "python"):
            script = words[0]
            if script.startswith("examples"):
                assert (ROOT / script).exists()
            if "train_" in script:
                assert flag_values(words) == [script]
        for module in re.findall(r"-m (benchmarks[.\w]*\w)", read(page)):
            assert importlib.util.find_spec(module), page


@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_it_says(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    # The first check needs no lucky seed: on six seeds, Adam's loss was over four times as high.
    checks = """
assert losses["PreconditionedSGD"] < losses["Adam"], losses
assert losses["monitored"] < 0.5 and not losses["unmonitored"] < 5, losses
"""
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    nbclient.execute(notebook, cwd=ROOT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    plots = [output for output in outputs if "image/png" in output.get("data", ())]
    assert len(plots) == 3


@pytest.mark.slow
def test_the_site_builds_with_no_warning_and_has_every_public_name(tmp_path):
    finish(start_python("-m", "mkdocs", "build", "--strict", f"--site-dir={tmp_path}"))
    reference = read(tmp_path / "reference" / "index.html")
    for module in (tf_fractal, tf_fractal.theory, tf_fractal.steps):
        for name in module.__all__:
            assert f'id="{module.__name__}.{name}"' in reference
    assert 'id="tf_fractal.FractalSchedule.summary"' in reference  # It is inherited.


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            assert anchor in anchors(target), (file, anchor)


def test_the_readme_and_the_site_list_every_page():
    for page in MANUAL:
        assert f"(docs/{page.name})" in read(README)
        assert f"- {page.name}" in read(ROOT / "mkdocs.yml")


def test_every_public_name_and_argument_is_in_the_manual():
    names = {*tf_fractal.__all__, *tf_fractal.theory.__all__}
    for name in tf_fractal.__all__:
        public = getattr(tf_fractal, name)
        if callable(public) and not name.endswith("Error"):
            names.update(inspect.signature(public).parameters)
    names.discard("kwargs")
    text = " ".join(read(page) for page in MANUAL)
    missing = names - set(re.findall(r"\w+", text))
    assert not missing, f"Describe these in a page under docs/: {sorted(missing)}"


def test_every_flag_and_schedule_is_on_one_of_the_trainers_pages():
    names = {f"--{name}" for name in paper_settings("cnn").flags()} | set(SCHEDULES)
    pages = ["trainers.md", "trainer_data.md", "own_images.md"]
    text = " ".join(read(ROOT / "docs" / page) for page in pages)
    missing = names - set(re.findall(r"`((?:--)?\w+)", text))
    assert not missing, f"Describe these in one of {pages}: {sorted(missing)}"


@pytest.mark.parametrize("kind", typing.get_args(Kind))
def test_every_kind_of_event_is_in_the_monitors_table(kind):
    assert f"| `{kind}` |" in read(ROOT / "docs" / "monitor.md")


@pytest.mark.slow
def test_the_wheel_holds_the_whole_package(tmp_path):
    pytest.importorskip("build")
    shutil.copytree(ROOT / "tf_fractal", tmp_path / "tf_fractal")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "_tf_fractal_start.py"):
        shutil.copy(ROOT / name, tmp_path)
    # This builds the wheel from the sdist, so it checks both.
    finish(start_python("-m", "build", "--no-isolation", cwd=tmp_path))
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
        scripts = wheel.read(f"tf_fractal-{tf_fractal.__version__}.dist-info/entry_points.txt")
    assert b"tf-fractal = _tf_fractal_start:main" in scripts
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("tf_fractal/**/*.py")}
    assert sources | {"tf_fractal/py.typed", "_tf_fractal_start.py"} <= shipped
