"""An earlier path to the trainers' modules, such as `examples.common.trainer`."""

from examples import _moved
from tf_fractal.trainers import UsageError

__all__ = ["UsageError"]

_moved.forward(__name__, "data", "training")
_moved.alias(__name__, "data", "tf_fractal.trainers.data.loading")
_moved.alias(__name__, "pictures", "examples.pictures")
