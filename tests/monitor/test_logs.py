"""No run or message hides another, as TensorBoard's own server shows them."""

import contextlib
import json
import re
import time
import urllib.parse
import urllib.request

import keras
import numpy as np
import pytest
from keras.optimizers import SGD

from tests.helpers import fit_slope, read_events, slope_model, start_python
from tf_fractal import FractalMultiplier, FractalSchedule, InstabilityMonitor

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*cycle restarts")


def steps_in(folder):
    return [step for step, _ in read_events(folder)["fractal/loss"]]


@pytest.mark.parametrize("way", ["schedule", "multiplier", "initial_epoch"])
def test_a_fresh_optimizer_goes_on_from_the_right_step(way, tmp_path):
    fit_slope(slope_model(SGD(0.1)), [1] * 5, InstabilityMonitor(tmp_path), epochs=2)
    rate = FractalSchedule(0.1, initial_step=10) if way == "schedule" else 0.1
    others = [FractalMultiplier(initial_step=10)] if way == "multiplier" else []
    epochs = {"initial_epoch": 2, "epochs": 3} if way == "initial_epoch" else {}
    fit_slope(slope_model(SGD(rate)), [1] * 5, InstabilityMonitor(tmp_path), *others, **epochs)
    assert steps_in(tmp_path) == list(range(15))


def test_two_models_that_take_turns_in_one_folder_each_keep_their_curve(tmp_path):
    runs = [(slope_model(SGD(0.1)), InstabilityMonitor(tmp_path), count) for count in (7, 3)]
    for model, monitor, count in runs * 2:
        fit_slope(model, [1] * count, monitor)
    assert steps_in(tmp_path) == list(range(14))
    assert steps_in(tmp_path / "run_2") == list(range(6))


def test_steps_go_on_after_the_counter_has_gone_back(tmp_path):
    model = slope_model(SGD(0.1))
    monitor = InstabilityMonitor(tmp_path, on_divergence="warn", restore_weights=True)
    fit_slope(model, [np.nan] + [1] * 4, monitor)
    fit_slope(model, [1] * 3, monitor)
    assert steps_in(tmp_path) == monitor.history["step"].tolist() == list(range(8))


def test_a_curve_goes_on_under_a_scheme_that_only_tensorboard_knows(tmp_path):
    fsspec = pytest.importorskip("fsspec")
    model = slope_model(SGD(0.1))
    folder = f"memory://{tmp_path.name}"
    for _ in range(2):
        fit_slope(model, [1] * 3, InstabilityMonitor(folder))
    fsspec.filesystem("memory").get(f"{tmp_path.name}/", f"{tmp_path}/", recursive=True)
    assert steps_in(tmp_path) == list(range(6))


@contextlib.contextmanager
def tensorboard(folder):
    """Yields a function that queries a server with the default loader, on loopback."""
    server = start_python(
        "-m", "tensorboard.main", f"--logdir={folder}", "--host=127.0.0.1", "--port=0"
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        lines = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in server.stderr)
        address = next(filter(None, lines))[0]

        def get(route, **query):
            url = f"{address}/data/plugin/{route}?{urllib.parse.urlencode(query)}"
            with direct.open(url, timeout=60) as answer:
                return json.load(answer)

        yield get
    finally:
        server.terminate()
        server.communicate()


@pytest.mark.slow
def test_tensorboard_shows_every_run_and_every_message(tmp_path):
    logs = tmp_path / "logs"
    model = slope_model(SGD(0.1))
    monitor = InstabilityMonitor(logs, on_divergence="recover")
    fit_slope(model, [1] * 8, monitor, slope=0)
    model.save(tmp_path / "old.keras")
    fit_slope(model, [1, 1, np.nan] * 130, monitor, slope=0)
    fit_slope(keras.models.load_model(tmp_path / "old.keras"), [2] * 4, InstabilityMonitor(logs))
    fit_slope(slope_model(SGD(0.1)), [3] * 5, InstabilityMonitor(logs))
    with tensorboard(logs) as get:
        for _ in range(300):
            if len(get("scalars/tags")) == 3:
                break
            time.sleep(0.1)
        for run, steps in {".": range(268), "run_2": range(8, 12), "run_3": range(5)}.items():
            points = get("scalars/scalars", run=run, tag="fractal/loss")
            assert [step for _, step, _ in points] == list(steps)
        texts = [get("text/text", run=".", tag=tag) for tag in sorted(get("text/tags")["."])]
    shown = "".join(point["text"] for points in texts for point in points)
    assert len(monitor.events) == 260
    assert re.findall(r"at update (\d+)", shown) == [str(event.step) for event in monitor.events]
