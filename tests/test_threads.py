"""The limit on NumPy's BLAS threads."""

import pytest
import threadpoolctl

from tf_fractal.threads import one_blas_thread


def numpy_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if "numpy" in pool["filepath"]}


def test_the_limit_holds_within_the_block_and_is_lifted_even_after_an_error():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if numpy_threads() != {2}:
            pytest.skip("NumPy has no BLAS of its own here")
        with pytest.raises(KeyError), one_blas_thread():
            within = numpy_threads()
            raise KeyError
        assert within == {1}
        assert numpy_threads() == {2}
