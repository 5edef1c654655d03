"""PreconditionedSGD, and the statistics of a model's layers that its factors come from."""

from tf_fractal.optimizer.preconditioned import PreconditionedSGD

__all__ = ["PreconditionedSGD"]
