"""Files that earlier releases wrote still open, and go on where they stopped.

Never regenerate them: add a folder for a new format. `stored/format_1` holds slope models saved
after 11 updates. `format_2` holds a network after 16 updates of PreconditionedSGD on the parabola
below.
"""

import keras
import numpy as np
import pytest

import tf_fractal
from tests.helpers import ROOT, Moves, fit_slope, in_batches

STORED = ROOT / "tests" / "stored" / "format_1"


@pytest.mark.parametrize(
    ("name", "rates"), [("fractal", [0.161899298, 0.768923589]), ("cyclic", [0.5, 1.0])]
)
def test_a_model_goes_on_with_its_cycle(name, rates):
    fit_slope(keras.models.load_model(STORED / f"{name}.keras"), [0, 0], moves := Moves())
    assert moves.values == pytest.approx(rates, rel=1e-5)


def test_a_preconditioned_model_goes_on_with_its_state():
    model = keras.models.load_model(STORED.with_name("format_2") / "preconditioned.keras")
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    data, callbacks = in_batches(x, x**2, 16), [tf_fractal.AutoFractal()]
    assert model.evaluate(data, verbose=0) == pytest.approx(0.070229, rel=1e-4)
    model.fit(data, epochs=4, shuffle=False, verbose=0, callbacks=callbacks)
    assert model.optimizer.get_state()["tuning"]["updates"] == 32
    assert model.evaluate(data, verbose=0) < 0.04
