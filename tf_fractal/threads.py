"""Keeps NumPy's BLAS threads from competing with a training step for the cores."""

import contextlib
import functools
from collections.abc import Iterator

import threadpoolctl


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread, within a `with` block or a decorated function.

    Use it where linear algebra alternates with training steps. After each call, BLAS's idle
    threads spin for a while, on the cores that the next step needs.
    """
    with _blas_controller().limit(limits=1):
        yield


@functools.cache  # Finding the libraries takes milliseconds, and limiting them microseconds.
def _blas_controller() -> threadpoolctl.ThreadpoolController:
    """Returns the controller of the BLAS libraries that are loaded."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
