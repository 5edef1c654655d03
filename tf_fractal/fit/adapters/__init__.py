"""One replacement for `model.train_function` on each back end."""

from tf_fractal.fit.adapters.base import Adapter
from tf_fractal.fit.adapters.jax import JaxAdapter
from tf_fractal.fit.adapters.tensorflow import TensorFlowAdapter
from tf_fractal.fit.adapters.torch import TorchAdapter

ADAPTERS = {"tensorflow": TensorFlowAdapter, "jax": JaxAdapter, "torch": TorchAdapter}

__all__ = ["ADAPTERS", "Adapter"]
