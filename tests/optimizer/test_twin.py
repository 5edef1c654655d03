"""The optimizer against its slow twin, over 200 updates of a model with every kind of block."""

import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.helpers import ROOT
from tests.optimizer import twin
from tf_fractal import PreconditionedSGD
from tf_fractal.optimizer.clock import TrainingPlan
from tf_fractal.optimizer.settings import Settings

UPDATES, ALONE, TOLERANCE = 200, range(5, 120), 1e-7
WILD = 0, 70
PRUNED = range(30, 40)
IS_KEPT = np.random.default_rng(2).random((8, 40)) < 0.5


def network():
    generator = np.random.default_rng(0)
    structured = generator.normal(0, 0.1, (40, 3)) @ generator.normal(0, 0.5, (3, 40))
    uneven = keras.initializers.Constant(structured @ generator.normal(0, 0.2, (40, 130)))
    words, columns = keras.Input((), dtype="int32"), keras.Input((4,))
    x = layers.Concatenate()([layers.Embedding(30, 4, name="table")(words), columns])
    x = layers.Dense(40, "tanh", name="loud")(x)
    x = x + layers.Dense(
        40, kernel_initializer=keras.initializers.Constant(structured), name="trained"
    )(x)
    x = layers.BatchNormalization(name="norm")(
        layers.Dense(130, kernel_initializer=uneven, name="wide")(x)
    )
    x = layers.Dense(6, "tanh", name="tall")(x)
    x = x + layers.Dense(6, kernel_constraint=keras.constraints.Constraint(), name="projected")(x)
    quiet = layers.Dense(1, kernel_initializer="zeros", name="zero")(x)
    return keras.Model([words, columns], [quiet, layers.Dense(1, name="head")(x)])


KERNELS = "loud", "trained", "wide", "tall", "zero", "head"
VECTORS = "norm/gamma", "norm/beta", "projected/bias"


def as_matrices(model, values):
    """Reads the layouts by hand, in the order of `twin_layers`."""
    pairs = zip(model.trainable_weights, values, strict=True)
    own = {weight.path: np.array(value) for weight, value in pairs}
    kernels = [np.vstack([own[f"{name}/bias"], own[f"{name}/kernel"]]) for name in KERNELS]
    return kernels + [own[path] for path in ("table/embeddings", "projected/kernel", *VECTORS)]


def twin_layers(matrices):
    *kernels, embedding, constrained = matrices[: -len(VECTORS)]
    return [
        *(twin.Matrix(kernel, "kernel", has_bias=True) for kernel in kernels),
        twin.Matrix(embedding, "embedding", has_bias=False),
        twin.Matrix(constrained, "constrained", has_bias=False),
        *map(twin.Vector, matrices[-len(VECTORS) :]),
    ]


def plan(update):
    """Returns the twin's plan: that of one run, then none, then that of a new run on labels."""
    if update < ALONE.start:
        return {"P": 200, "R": 200 - update, "N": 2000, "B": 60, "passes": 6}
    if update in ALONE:
        return {}
    return {"P": 100, "R": 100 + ALONE.stop - update, "N": 2000, "B": 60, "passes": 6, "K": 3}


def training_plan(P=0, R=0, B=0, passes=0, N=0, K=0):
    return TrainingPlan(P, R, B, float(B > 0), passes, N, K)._asdict()


@pytest.fixture(scope="module")
def run():
    """Trains, and returns a function from the twin's settings to its distances from that run."""
    keras.config.set_floatx("float64")
    keras.config.set_dtype_policy("float64")
    try:
        keras.utils.set_random_seed(0)
        model, optimizer, generator = network(), PreconditionedSGD(), np.random.default_rng(1)
        weights, gradients, seen = model.trainable_weights, [], []
        start = as_matrices(model, weights)
        optimizer.build(weights)

        @tf.function(autograph=False)
        def step(words, columns, y):
            with tf.GradientTape() as tape:
                far, tiny = model([words, columns], training=True)
                loss = tf.reduce_mean((far - y - 300) ** 2 + 1e4 * (tiny - 1e-3 * y) ** 2)
            found = list(map(tf.convert_to_tensor, tape.gradient(loss, weights)))
            optimizer.apply(found, weights)
            return found

        for update in range(UPDATES):
            words, standard = generator.integers(0, 30, 32), generator.normal(size=(32, 4))
            y = (np.abs(standard[:, :1]) + words[:, None] % 3) * (1e4 if update in WILD else 1)
            optimizer.set_plan(**training_plan(**plan(update)))
            found = step(words, standard * [20, 1, 0.1, 1] + [10, 0, 0, 3], y)
            gradients.append(as_matrices(model, found))
            seen.append(as_matrices(model, weights))
            if update in PRUNED:
                kernel = model.get_layer("loud").kernel
                kernel.assign(kernel.numpy() * IS_KEPT)
        optimizer.finalize_variable_values(weights)
        average = as_matrices(model, weights)
    finally:
        keras.config.set_floatx("float32")

    def errors(theirs, ours):
        for own, first, last in zip(theirs, start, ours, strict=True):
            yield 0 if own is None else twin.rms(own - last) / twin.rms(last - first)

    def distances(settings):
        """After every tenth update, and then of the average."""
        slow = twin.Twin(twin_layers(start), settings)
        for update, found in enumerate(gradients):
            slow.step(found, **plan(update))
            if update % 10 == 9:
                yield max(errors([layer.W for layer in slow.layers], seen[update]))
            if update in PRUNED:
                slow.layers[0].W = slow.layers[0].W * np.vstack([np.ones(40), IS_KEPT])
        means = [layer.average for layer in slow.layers]
        means[len(KERNELS) + 1] = None  # The average would skip its projection.
        yield max(errors(means, average))

    return distances


def test_it_agrees_with_the_twin(run):
    assert np.max(list(run(Settings()))) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("name", Settings._fields)
def test_a_twin_with_any_other_setting_disagrees(name, run):
    # This run reaches that limit only if it is much tighter.
    tighter = {"average_steps": 0.05}
    changed = getattr(Settings(), name) * tighter.get(name, 0.9)
    assert any(distance > 10 * TOLERANCE for distance in run(Settings(**{name: changed})))


def test_the_page_gives_each_setting_its_value_in_at_most_1300_words():
    page = (ROOT / "docs" / "rule.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \S+ \| `(\w+)` \| ([\d.]+) \|$", page, re.MULTILINE)
    assert {name: float(value) for name, value in listed} == Settings()._asdict()
    assert len([word for word in page.split() if re.search(r"\w", word)]) <= 1300
