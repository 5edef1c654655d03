"""PreconditionedSGD: a Keras optimizer, and its update as pure functions of arrays."""

from tf_fractal.optimizer.preconditioned import PreconditionedSGD

__all__ = ["PreconditionedSGD"]
