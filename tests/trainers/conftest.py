import collections
import shutil

import pytest

from tests.trainers.runs import train
from tf_fractal.trainers.training.workdir import Workdir

WRITE_FIGURE = Workdir.write_figure
FinishedRun = collections.namedtuple("FinishedRun", ["workdir", "result"])


@pytest.fixture(autouse=True, scope="module")
def unrendered_figures():
    """Skips rendering, which takes about as long as a short run. Figures are still put together."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workdir, "write_figure", lambda *_: None)
        yield


@pytest.fixture
def figures(monkeypatch):
    """Renders and writes the figures after all."""
    monkeypatch.setattr(Workdir, "write_figure", WRITE_FIGURE)


@pytest.fixture(scope="session")
def shared_run(digits_file, tmp_path_factory):
    """Returns a function that trains on the digits, only once for each set of flags.

    Other tests read the same directory, so copy it before changing it.
    """
    runs = {}

    def run(**flags):
        key = frozenset(flags.items())
        if key not in runs:
            workdir = tmp_path_factory.mktemp("shared_run")
            runs[key] = FinishedRun(workdir, train(digits_file, workdir, **flags))
        return runs[key]

    return run


@pytest.fixture
def finished(shared_run, tmp_path):
    """Returns this test's own copy of the directory of a default run, of 12 updates."""
    return shutil.copytree(shared_run().workdir, tmp_path / "finished")
