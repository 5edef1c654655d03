"""The optimizer against its slow twin, over 200 updates of a model with every kind of block."""

import re
from typing import NamedTuple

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

UPDATES = 200
WITHOUT_PLAN = range(5, 120)
TOLERANCE = 1e-7
HUGE_TARGETS = 0, 70
PRUNED = range(30, 40)  # After these updates, one kernel is masked.
IS_KEPT = np.random.default_rng(2).random((8, 40)) < 0.5


def network():
    generator = np.random.default_rng(0)
    structured = generator.normal(0, 0.1, (40, 3)) @ generator.normal(0, 0.5, (3, 40))
    uneven = keras.initializers.Constant(structured @ generator.normal(0, 0.2, (40, 130)))
    words = keras.Input((), dtype="int32")
    features = keras.Input((4,))
    x = layers.Concatenate()([layers.Embedding(30, 4, name="embedding")(words), features])
    x = layers.Dense(40, "tanh", name="unscaled")(x)
    x = x + layers.Dense(
        40, kernel_initializer=keras.initializers.Constant(structured), name="trained"
    )(x)
    x = layers.BatchNormalization(name="norm")(
        layers.Dense(130, kernel_initializer=uneven, name="wide")(x)
    )
    x = layers.Dense(6, "tanh", name="tall")(x)
    x = x + layers.Dense(6, kernel_constraint=keras.constraints.Constraint(), name="projected")(x)
    # With one output, its first step would be only rounding, whose chance zeros look like pruning.
    from_zero = layers.Dense(2, kernel_initializer="zeros", name="zero")(x)
    return keras.Model([words, features], [from_zero, layers.Dense(1, name="head")(x)])


KERNELS = "unscaled", "trained", "wide", "tall", "zero", "head"
VECTORS = "norm/gamma", "norm/beta", "projected/bias"


def as_matrices(model, values):
    """Reads the layouts by hand, in the order of `twin_layers`."""
    pairs = zip(model.trainable_weights, values, strict=True)
    own = {weight.path: np.array(value) for weight, value in pairs}
    kernels = [np.vstack([own[f"{name}/bias"], own[f"{name}/kernel"]]) for name in KERNELS]
    return kernels + [own[path] for path in ("embedding/embeddings", "projected/kernel", *VECTORS)]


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
    if update < WITHOUT_PLAN.start:
        return {"P": 200, "R": 200 - update, "N": 2000, "B": 60, "passes": 6}
    if update in WITHOUT_PLAN:
        return {}
    remaining = 100 + WITHOUT_PLAN.stop - update
    return {"P": 100, "R": remaining, "N": 2000, "B": 60, "passes": 6, "K": 3}


def training_plan(P=0, R=0, B=0, passes=0, N=0, K=0):
    return TrainingPlan(P, R, B, float(B > 0), passes, N, K)._asdict()


class Run(NamedTuple):
    """A run of the optimizer, with each set of values in the form of `as_matrices`."""

    start: list
    gradients: list  # Those of each update.
    trajectory: list  # The weights after each update.
    average: list


def record_run():
    keras.utils.set_random_seed(0)
    model = network()
    weights = model.trainable_weights
    start = as_matrices(model, weights)
    optimizer = PreconditionedSGD()
    optimizer.build(weights)

    @tf.function(autograph=False)
    def step(words, features, y):
        with tf.GradientTape() as tape:
            far, tiny = model([words, features], training=True)
            loss = tf.reduce_mean((far - y * [1, -1] - 300) ** 2 + 1e4 * (tiny - 1e-3 * y) ** 2)
        dense = list(map(tf.convert_to_tensor, tape.gradient(loss, weights)))
        optimizer.apply(dense, weights)
        return dense

    generator = np.random.default_rng(1)
    gradients = []
    trajectory = []
    for update in range(UPDATES):
        words = generator.integers(0, 30, 32)
        standard = generator.normal(size=(32, 4))
        features = standard * [20, 1, 0.1, 1] + [10, 0, 0, 3]
        y = np.abs(standard[:, :1]) + words[:, None] % 3
        if update in HUGE_TARGETS:
            y = 1e4 * y
        optimizer.set_plan(**training_plan(**plan(update)))
        gradients.append(as_matrices(model, step(words, features, y)))
        trajectory.append(as_matrices(model, weights))
        if update in PRUNED:
            kernel = model.get_layer("unscaled").kernel
            kernel.assign(kernel.numpy() * IS_KEPT)
    optimizer.finalize_variable_values(weights)
    return Run(start, gradients, trajectory, as_matrices(model, weights))


@pytest.fixture(scope="module")
def run():
    keras.config.set_floatx("float64")
    keras.config.set_dtype_policy("float64")
    try:
        return record_run()
    finally:
        keras.config.set_floatx("float32")


def distances(run, settings):
    """Yields the twin's distance from the run after every tenth update, and then its average's."""

    def largest_error(twins, ours):
        return max(
            twin.rms(theirs - own) / twin.rms(own - first)
            for theirs, own, first in zip(twins, ours, run.start, strict=True)
            if theirs is not None
        )

    slow_twin = twin.Twin(twin_layers(run.start), settings)
    for update, gradients in enumerate(run.gradients):
        slow_twin.step(gradients, **plan(update))
        if update % 10 == 9:
            yield largest_error([layer.W for layer in slow_twin.layers], run.trajectory[update])
        if update in PRUNED:
            slow_twin.layers[0].W = slow_twin.layers[0].W * np.vstack([np.ones(40), IS_KEPT])
    averages = [layer.average for layer in slow_twin.layers]
    averages[len(KERNELS) + 1] = None  # The constrained kernel is not averaged.
    yield largest_error(averages, run.average)


def test_the_optimizer_agrees_with_the_twin(run):
    assert np.max(list(distances(run, Settings()))) < TOLERANCE


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", Settings._fields)
def test_a_twin_with_any_other_setting_disagrees(name, run):
    # This run reaches the limit on the average's window only if that is much tighter.
    factor = 0.05 if name == "average_steps" else 0.9
    settings = Settings(**{name: factor * getattr(Settings(), name)})
    assert any(distance > 10 * TOLERANCE for distance in distances(run, settings))


def test_the_page_gives_each_setting_its_value_in_at_most_1300_words():
    page = (ROOT / "docs" / "rule.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \S+ \| `(\w+)` \| ([\d.]+) \|$", page, re.MULTILINE)
    assert {name: float(value) for name, value in listed} == Settings()._asdict()
    assert len([word for word in page.split() if re.search(r"\w", word)]) <= 1300
