"""The optimizer against its slow twin, over 200 updates of a model with every kind of block."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.optimizer import twin
from tf_fractal import PreconditionedSGD
from tf_fractal.optimizer.settings import Settings

UPDATES, ALONE, TOLERANCE = 200, range(5, 120), 1e-7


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


def in_blocks(model, values):
    """Reads the layouts by hand. Returns each block's kind, kernel and bias."""
    own = {
        weight.path: np.array(x) for weight, x in zip(model.trainable_weights, values, strict=True)
    }
    kernels = "loud", "trained", "wide", "tall", "zero", "head"
    blocks = [("kernel", own[f"{name}/kernel"], own[f"{name}/bias"]) for name in kernels]
    alone = [("table", own["table/embeddings"]), ("projected", own["projected/kernel"])]
    alone += [("vector", own[path][None]) for path in ("norm/gamma", "norm/beta", "projected/bias")]
    return blocks + [(kind, kernel, np.zeros(kernel.shape[1])) for kind, kernel in alone]


def advice(update):
    """As under the callback while the gradient is large, then alone, then as before on labels."""
    if update < ALONE.start:
        return {"P": 200, "R": 200 - update, "N": 2000, "B": 60, "p": 6, "classes": 0}
    if update in ALONE:
        return {}
    return {"P": 200, "R": 260 - update, "N": 2000, "B": 60, "p": 6, "classes": 3 * (update < 140)}


@pytest.fixture(scope="module")
def run():
    """Trains, and returns a function from the twin's settings to its distances from that run."""
    keras.config.set_floatx("float64")
    keras.config.set_dtype_policy("float64")
    try:
        keras.utils.set_random_seed(0)
        model, optimizer, generator = network(), PreconditionedSGD(), np.random.default_rng(1)
        weights, gradients, seen = model.trainable_weights, [], []
        start = in_blocks(model, weights)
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
            y = (np.abs(standard[:, :1]) + words[:, None] % 3) * (1e4 if update == 70 else 1)
            names = "planned", "remaining", "rows", "batches", "passes", "classes"
            optimizer.advise(**dict(zip(names, advice(update).values() or [0] * 6, strict=True)))
            found = step(words, standard * [20, 1, 0.1, 1] + [10, 0, 0, 3], y)
            gradients.append([block[1:] for block in in_blocks(model, found)])
            seen.append(in_blocks(model, weights))
        optimizer.finalize_variable_values(weights)
        average = in_blocks(model, weights)
    finally:
        keras.config.set_floatx("float32")

    def errors(theirs, ours):
        for own, *others in zip(theirs, start, ours, strict=True):
            first, last = (np.vstack(each[1:]) for each in others)
            yield 0 if own is None else twin.rms(np.vstack(own) - last) / twin.rms(last - first)

    def distances(settings):
        """After every tenth update, and then of the average."""
        slow = twin.Twin([twin.Block(*block) for block in start], settings)
        for update, found in enumerate(gradients):
            slow.step(found, **advice(update))
            if update % 10 == 9:
                yield max(errors([(x.W, x.b) for x in slow.blocks], seen[update]))
        # The average would skip a projection.
        means = [None if x.kind == "projected" else (x.mean_W, x.mean_b) for x in slow.blocks]
        yield max(errors(means, average))

    return distances


def test_it_agrees_with_the_twin(run):
    assert np.max(list(run(Settings()))) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("name", Settings._fields)
def test_a_twin_with_any_other_setting_disagrees(name, run):
    # This run reaches these limits only if they are much tighter.
    tighter = {"longest_average": 0.1, "least_noise": 12, "largest_share": 0.3}
    changed = getattr(Settings(), name) * tighter.get(name, 0.9)
    assert any(distance > 10 * TOLERANCE for distance in run(Settings(**{name: changed})))


def test_there_are_at_most_forty_settings():
    assert len(Settings._fields) <= 40
