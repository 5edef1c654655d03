"""The layers' rows and the whitening, against the layers themselves and dense matrices."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

from tf_fractal.optimizer.moments import Moments
from tf_fractal.optimizer.sites import find_sites


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: layers.Dense(3), (4, 5)),
        (lambda: layers.Conv1D(3, 3, padding="causal", dilation_rate=2), (9, 2)),
        (lambda: layers.Conv2D(3, (2, 3), strides=2, padding="same"), (7, 6, 2)),
        (lambda: layers.Conv3D(3, 2), (3, 4, 3, 2)),
        (lambda: layers.EinsumDense("abc,cde->abde", (None, 2, 3), bias_axes="de"), (4, 5)),
        (lambda: layers.EinsumDense("abcd,cde->abe", (None, 3), bias_axes="e"), (4, 2, 5)),
        (lambda: layers.EinsumDense("...c,dc->...d", 3), (4, 5)),
    ],
)
def test_rows_times_the_kernel_are_the_layers_outputs(layer, shape):
    model = keras.Sequential([keras.Input(shape), layer()])
    generator = np.random.default_rng(0)
    x, (site,) = generator.normal(size=(2, *shape)).astype("float32"), find_sites(model)
    matrix = site.kernel.numpy().transpose(site.axes).reshape(site.width, -1)
    ours = site.rows([x], 10**6, generator) @ matrix
    theirs = model(x).numpy().reshape(ours.shape)
    np.testing.assert_allclose(np.sort(ours, 0), np.sort(theirs, 0), atol=1e-5)


def test_frozen_layers_have_no_site_and_a_shared_one_has_one():
    shared, x = layers.Dense(4), keras.Input((4,))
    model = keras.Model(x, shared(layers.Dense(4, trainable=False)(shared(x))))
    assert [site.layer for site in find_sites(model)] == [shared]


@given(st.integers(0, 99), st.integers(1, 6), st.integers(1, 49), st.sampled_from([None, 8]))
def test_whitening_makes_the_second_moment_the_identity_in_any_units(seed, width, cut, rank):
    generator = np.random.default_rng(seed)
    rows = generator.normal(size=(50, width)) @ (np.eye(width) + 0.5) + 3
    rows *= 10.0 ** generator.uniform(-4, 4, width)
    moments = Moments(centred=True, rank=rank)
    for part in (rows[:cut], rows[cut:]):
        moments.add(part, np.inf)
    whitening = moments.whitening(moments.units(), 1e-5, 0.0)
    white = np.column_stack([rows, np.ones(50)]) @ whitening.dense()
    np.testing.assert_allclose(white.T @ white / 50, np.eye(width + 1), atol=2e-3)
    assert whitening.spread == pytest.approx(width + 1, rel=0.05)
