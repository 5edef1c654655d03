"""If one of these fails, Keras has changed something that `keras_internals.py` relies on."""

import keras
import numpy as np
import tensorflow as tf
from keras import layers, optimizers

from tf_fractal import keras_internals


def test_a_layer_holds_its_parts_as_attributes():
    block = layers.Layer()
    first = layers.Dense(1)
    block.parts = {"list": [first]}
    block.optimizer = optimizers.SGD()
    latest = optimizers.SGD()
    block.optimizer = latest
    assert keras_internals.attributes_of_type(block, keras.Operation) == [first]
    assert keras_internals.attributes_of_type(block, optimizers.Optimizer) == [latest]


def test_an_optimizer_holds_its_schedule_as_an_attribute():
    schedule = optimizers.schedules.CosineDecay(0.1, 10)
    assert keras_internals.attributes_of_type(optimizers.Adam(schedule), type(schedule)) == [
        schedule
    ]


def test_an_optimizer_holds_its_counter_first_and_its_averages_beside_the_weights():
    weight = keras.Variable(3.0)
    optimizer = optimizers.SGD(1.0, use_ema=True)
    optimizer.apply([keras.ops.ones(())], [weight])
    ((variable, average),) = keras_internals.moving_averages(optimizer)
    assert variable is weight is keras_internals.trained_variables(optimizer)[0]
    assert average.numpy() == 2 and optimizer.variables[0] is optimizer.iterations


def test_a_checkpoint_finds_the_rate_by_its_attribute(tmp_path):
    plain, renamed, target = (optimizers.SGD(rate) for rate in (0.25, 0.5, 1.0))
    for optimizer in (renamed, target):
        keras_internals.hide_from_checkpoints(optimizer, "_variables")
        optimizer.other = keras_internals.hide_from_checkpoints(optimizer, "_learning_rate")
    for source, expected in ((plain, 1.0), (renamed, 0.5)):
        path = tf.train.Checkpoint(source).save(tmp_path / "state")
        tf.train.Checkpoint(target).restore(path).expect_partial()
        assert target.learning_rate == expected and len(target.variables) == 2


def test_an_optimizer_can_clip_and_decay_in_its_own_way():
    class Own(keras_internals.OptimizerHooks):
        def clipped(self, gradients):
            return [10 * gradient for gradient in gradients]

        def update_step(self, gradient, variable, learning_rate):
            self.assign_sub(variable, gradient + self.index_of(variable))

    weights = [keras.Variable(9.0), keras.Variable(9.0)]
    optimizer = Own(1.0, 0.5, clipvalue=4.0)
    optimizer.exclude_from_weight_decay(weights[1:])
    optimizer.apply([keras.ops.ones(())] * 2, weights)
    assert [weight.numpy() for weight in weights] == [5, 4]
    assert list(map(optimizer.is_decayed, weights)) == [True, False]


def test_the_list_of_callbacks_is_on_the_stack():
    def look(logs):
        found.extend(keras_internals.calling_list(looking).callbacks)

    found = []
    looking = keras.callbacks.LambdaCallback(on_train_begin=look)
    other = keras.callbacks.Callback()
    keras.callbacks.CallbackList([other, looking]).on_train_begin()
    assert found == [other, looking]


def test_a_layer_takes_another_call_and_gives_it_back():
    layer = layers.ReLU()
    x = np.ones(1)
    with keras_internals.calls_replaced([layer], [lambda inputs: inputs + 1]):
        assert layer(x) == 2
    assert layer(x) == 1 and "call" not in vars(layer)


def test_batch_norms_are_found_from_their_variables():
    own = [keras.layers.BatchNormalization(scale=False), keras.layers.BatchNormalization()]
    other = keras.layers.BatchNormalization()
    model = keras.Sequential([keras.Input((2,)), *own, keras.layers.LayerNormalization()])
    other.build((None, 2))
    assert set(keras_internals.batch_norms_of(model.trainable_variables)) == set(own)
