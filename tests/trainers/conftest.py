import pytest

from tf_fractal.trainers.training.workdir import Workdir

WRITE_FIGURE = Workdir.write_figure


@pytest.fixture(autouse=True, scope="module")
def unrendered_figures():
    """Rendering takes about as long as a short run. The figures are still put together."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workdir, "write_figure", lambda *_: None)
        yield


@pytest.fixture
def figures(monkeypatch):
    monkeypatch.setattr(Workdir, "write_figure", WRITE_FIGURE)
