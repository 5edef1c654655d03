"""Which part of a user's `.keras` file is kept, and what pixels it is given."""

import keras
import numpy as np
import pytest
from keras import layers

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import memory
from tf_fractal.trainers.training.pretrained import Pretrained

IMAGES = np.random.default_rng(0).random((5, 8, 8, 3), "float32")


def saved(model, tmp_path):
    model.save(tmp_path / "base.keras")
    return Pretrained(str(tmp_path / "base.keras"))


def features(base, pixels, images=IMAGES):
    """Returns what the new last layer is given for these images."""
    network = base.network(images.shape[1:], 2, pixels)
    assert memory.bytes_per_example(network) > 4 * images[0].size
    return keras.Model(network.input, network.layers[-1].input)(images)


HEADS = {
    "none": list,
    "pooled": lambda: [layers.GlobalAveragePooling2D()],
    "dense": lambda: [layers.GlobalAveragePooling2D(), layers.Dense(7, "softmax")],
    "softmax apart": lambda: [layers.GlobalAveragePooling2D(), layers.Dense(7), layers.Softmax()],
    "convolution": lambda: [
        layers.GlobalAveragePooling2D(keepdims=True),
        layers.Conv2D(7, 1),
        layers.Flatten(),
        layers.Activation("softmax"),
    ],
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("is_nested", [False, True])
def test_only_the_old_classes_layer_is_dropped(head, is_nested, tmp_path):
    convolution = layers.Conv2D(4, 3, activation="relu")
    model = keras.Sequential([keras.Input((None, None, 3)), convolution, *HEADS[head]()])
    if is_nested:
        inputs = keras.Input((8, 8, 3))
        model = keras.Model(inputs, model(inputs))
    expected = np.mean(convolution(IMAGES), (1, 2))
    np.testing.assert_allclose(features(saved(model, tmp_path), "0-1"), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("pixels", "application"),
    [
        ("signed", "mobilenet_v2"),
        ("torch", "densenet"),
        ("caffe", "resnet50"),
        ("0-255", "efficientnet"),
    ],
)
def test_each_form_of_pixels_is_that_of_keras_applications(pixels, application, tmp_path):
    base = saved(keras.Sequential([keras.Input((8, 8, 3)), layers.Flatten()]), tmp_path)
    expected = getattr(keras.applications, application).preprocess_input(255 * IMAGES)
    np.testing.assert_allclose(features(base, pixels), expected.reshape(5, -1), atol=1e-4)


@pytest.mark.parametrize(
    ("pixels", "scale", "offset"), [("0-1", 1, 0), ("0-255", 1 / 255, 0), ("signed", 0.5, 0.5)]
)
def test_the_pixels_that_a_file_takes_are_found(pixels, scale, offset, tmp_path):
    """The network's units tell the classes apart only when it gets the right form of pixels."""
    bands = layers.Dense(6, "relu6")
    stack = [layers.Rescaling(scale, offset), layers.Flatten(), bands, layers.Dense(2)]
    model = keras.Sequential([keras.Input((1, 1, 1)), *stack])
    bands.set_weights([np.full((1, 6), 600.0), -600 * np.linspace(0.1, 0.35, 6)])
    levels = np.arange(13, 102, dtype="uint8")
    labels = (levels / 255 - 0.05) // 0.05
    train = Split(levels.reshape(-1, 1, 1, 1), labels.astype("int32"))
    assert saved(model, tmp_path).likeliest_pixels(train) == pixels


def test_batch_statistics_soon_follow_the_new_images_unless_frozen(tmp_path):
    slow = layers.BatchNormalization(momentum=0.999)
    frozen = layers.BatchNormalization(momentum=0.999, trainable=False)
    inner = keras.Sequential([keras.Input((8, 8, 3)), slow, frozen])
    base = saved(keras.Sequential([keras.Input((8, 8, 3)), inner]), tmp_path)
    network = base.network((8, 8, 3), 2, "0-1")
    for _ in range(40):
        network(IMAGES, training=True)
    weights = network.get_weights()
    np.testing.assert_allclose(weights[2], IMAGES.mean((0, 1, 2)), rtol=0.02)
    np.testing.assert_equal(weights[4:8], frozen.get_weights())


def test_grey_images_of_another_size_fit_a_colour_network(tmp_path):
    base = saved(keras.Sequential([keras.Input((8, 8, 3)), layers.Flatten()]), tmp_path)
    np.testing.assert_allclose(features(base, "0-1", np.ones((1, 4, 4, 1))), np.ones((1, 192)))
    with pytest.raises(UsageError, match="takes 8 × 8 pixels"):
        base.read_options(32)


@pytest.mark.parametrize(
    ("shape", "layer", "cause"),
    [
        ((9,), layers.Dense(2), r"inputs of \[\(9,\)\]"),
        ((8, 8, 3), layers.Lambda(lambda x: x), "no Lambda"),
    ],
)
def test_an_unfit_file_is_refused_with_the_cause(shape, layer, cause, tmp_path):
    with pytest.raises(UsageError, match=f"--model=.*{cause}"):
        saved(keras.Sequential([keras.Input(shape), layer]), tmp_path)
