"""Keeps NumPy's threads from fighting TensorFlow's."""

import contextlib
import functools
from collections.abc import Iterator

import threadpoolctl


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    """Finding the libraries takes milliseconds, and limiting them microseconds."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use it, or decorate with it, where linear algebra alternates with training steps.

    After each call BLAS's idle threads spin for a while, on the cores that the step needs.
    """
    with _blas().limit(limits=1):
        yield
