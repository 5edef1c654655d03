"""The names of the methods that the benchmarks compare. They are also keys of stored results."""

import keras

import tf_fractal

# `PreconditionedSGD`, with and without its callback.
WITH_CALLBACK = "With AutoFractal()"
ALONE = "Alone"
OURS = (WITH_CALLBACK, ALONE)

DEFAULT_ADAM = "Adam()"
TUNED_ADAM = "tuned Adam"
TUNED_MUON = "tuned Muon"
TUNED_SOAP = "tuned SOAP"

SEEDS = range(3)  # A method is judged on a task by the median of these seeds.


def callbacks(method: str) -> list[keras.callbacks.Callback]:
    """Returns new callbacks for one run of a method."""
    if method == WITH_CALLBACK:
        return [tf_fractal.AutoFractal()]
    return []
