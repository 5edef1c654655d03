"""The paper's three models, and one for a laptop. Each takes pixels in 0–1 and returns logits."""

from typing import Any

import keras
from keras import layers

from tf_fractal.trainers.data.arrays import CLASSES
from tf_fractal.trainers.training.settings import Settings

BATCH_MOMENTUM = 0.9  # Keras's 0.99 averages too slowly for a few batches an epoch.

# Pixel means and standard deviations of the two training sets.
_MNIST_MOMENTS, _CIFAR_MOMENTS = (0.1307, 0.3081), (0.4734, 0.2516)
_SMALLEST_UNPADDED_SIDE = 6  # The CNN's convolutions and pooling leave nothing of less.
_LONGEST_STAGED_SIDE = 40


def build(
    settings: Settings,
    shape: tuple[int, ...],
    classes: int = CLASSES,
    dropout: type[layers.Dropout] = layers.Dropout,
) -> keras.Model:
    if settings.model == "convnet":
        return convnet(shape, settings.width, classes)
    if settings.model == "resnet":
        return resnet(shape, settings.width, classes)
    return cnn(shape, classes, dropout) if settings.model == "cnn" else logistic(shape, classes)


def logistic(shape: tuple[int, ...], classes: int = CLASSES) -> keras.Model:
    """Starts from zero, with ½·10⁻³‖w‖² over weights and biases."""
    penalty = keras.regularizers.L2(5e-4)
    dense = layers.Dense(
        classes, kernel_initializer="zeros", kernel_regularizer=penalty, bias_regularizer=penalty
    )
    return keras.Sequential([keras.Input(shape), layers.Flatten(), dense], name="logistic")


def cnn(
    shape: tuple[int, ...], classes: int = CLASSES, dropout: type[layers.Dropout] = layers.Dropout
) -> keras.Model:
    padding = "valid" if min(shape[:2]) >= _SMALLEST_UNPADDED_SIDE else "same"
    stack = [
        keras.Input(shape),
        _standardise(*_MNIST_MOMENTS),
        layers.Conv2D(32, 3, padding=padding, activation="relu", kernel_initializer=_initializer()),
        layers.Conv2D(64, 3, padding=padding, activation="relu", kernel_initializer=_initializer()),
        layers.MaxPooling2D(padding=padding),
        dropout(0.25),
        layers.Flatten(),
        layers.Dense(128, activation="relu", kernel_initializer=_initializer()),
        dropout(0.5),
        layers.Dense(classes, kernel_initializer=_initializer(), dtype="float32"),
    ]
    return keras.Sequential(stack, name="cnn")


def convnet(shape: tuple[int, ...], width: int, classes: int = CLASSES) -> keras.Model:
    """Four stages, each of half the size. Larger pictures get cheap strided layers in front."""
    inputs = keras.Input(shape)
    x = _standardise(*_CIFAR_MOMENTS)(inputs)
    while max(x.shape[1:3]) > _LONGEST_STAGED_SIDE:
        x = _activate(_convolve(x, width, stride=2))
    for stage, multiple in enumerate((2, 4, 6, 8)):
        x = _convolve(x, multiple * width)
        # Pooling first leaves a quarter of the values to normalise.
        x = _activate(layers.MaxPooling2D(padding="same")(x) if stage < 3 else x)
    x = layers.GlobalAveragePooling2D()(x)
    logits = layers.Dense(classes, kernel_initializer=_initializer(), dtype="float32")(x)
    return keras.Model(inputs, logits, name="convnet")


def resnet(shape: tuple[int, ...], width: int, classes: int = CLASSES) -> keras.Model:
    """The pre-activation ResNet-18, at `width` 64."""
    inputs = keras.Input(shape)
    x = _convolve(_standardise(*_CIFAR_MOMENTS)(inputs), width)
    for stage in range(4):
        x = _block(x, width << stage, stride=2 if stage else 1)
        x = _block(x, width << stage, stride=1)
    x = layers.GlobalAveragePooling2D()(_activate(x))
    logits = layers.Dense(classes, kernel_initializer=_initializer(), dtype="float32")(x)
    return keras.Model(inputs, logits, name="resnet")


def _block(x: Any, filters: int, stride: int) -> Any:
    activated = _activate(x)
    # The same function as a strided 1 × 1 convolution, in which oneDNN crashes on few channels.
    shortcut = x if stride == 1 else _convolve(activated[:, ::stride, ::stride], filters, size=1)
    return shortcut + _convolve(_activate(_convolve(activated, filters, stride)), filters)


def _activate(x: Any) -> Any:
    return layers.ReLU()(layers.BatchNormalization(momentum=BATCH_MOMENTUM, epsilon=1e-5)(x))


def _convolve(x: Any, filters: int, stride: int = 1, size: int = 3) -> Any:
    initializer = _initializer()
    return layers.Conv2D(
        filters, size, stride, padding="same", use_bias=False, kernel_initializer=initializer
    )(x)


def _standardise(mean: float, deviation: float) -> layers.Layer:
    return layers.Rescaling(1 / deviation, -mean / deviation)


def _initializer() -> keras.initializers.Initializer:
    """PyTorch's default for kernels, which the paper's rates go with."""
    return keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")
