"""Release 0.1's path to `tf_fractal.trainers.data`."""

from examples import _moved

_moved.forward(__name__, "data")
