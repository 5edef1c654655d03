"""The trainers' built-in networks: the paper's three, and a small one for a laptop.

Each takes images with pixels in 0–1, and returns logits. The last layer of a deep one computes in
float32 even under mixed precision.
"""

import keras
from keras import KerasTensor, layers

from tf_fractal.trainers.data.arrays import DEFAULT_CLASS_COUNT
from tf_fractal.trainers.training.settings import Settings

BATCH_NORM_MOMENTUM = 0.9  # Keras's 0.99 averages too slowly for a few batches an epoch.

# The means and standard deviations of the two training sets' pixels.
_MNIST_MEAN = 0.1307
_MNIST_STD = 0.3081
_CIFAR_MEAN = 0.4734
_CIFAR_STD = 0.2516

_CNN_MIN_UNPADDED_SIDE = 6  # Without padding, the CNN's layers leave nothing of a smaller image.
_CONVNET_MAX_SIDE = 40  # The convnet halves larger images before its first stage.
_RESNET_STAGES = 4


def build(
    settings: Settings,
    shape: tuple[int, ...],
    classes: int = DEFAULT_CLASS_COUNT,
    dropout: type[layers.Dropout] = layers.Dropout,
) -> keras.Model:
    """Returns a new network of the kind that --model names.

    Args:
        settings: The run's flags.
        shape: The height, width and channels of the images.
        classes: The number of classes.
        dropout: The class of layer to use for dropout, if the network has any.
    """
    if settings.model == "convnet":
        return convnet(shape, settings.width, classes)
    if settings.model == "resnet":
        return resnet(shape, settings.width, classes)
    if settings.model == "cnn":
        return cnn(shape, classes, dropout)
    return logistic(shape, classes)


def logistic(shape: tuple[int, ...], classes: int = DEFAULT_CLASS_COUNT) -> keras.Model:
    """Returns logistic regression from zero, with the penalty ½·10⁻³‖w‖² on weights and biases."""
    penalty = keras.regularizers.L2(5e-4)
    dense = layers.Dense(
        classes, kernel_initializer="zeros", kernel_regularizer=penalty, bias_regularizer=penalty
    )
    return keras.Sequential([keras.Input(shape), layers.Flatten(), dense], name="logistic")


def cnn(
    shape: tuple[int, ...],
    classes: int = DEFAULT_CLASS_COUNT,
    dropout: type[layers.Dropout] = layers.Dropout,
) -> keras.Model:
    """Returns the paper's network for MNIST: two convolutions, then two dense layers."""
    padding = "valid" if min(shape[:2]) >= _CNN_MIN_UNPADDED_SIDE else "same"
    stack = [
        keras.Input(shape),
        _standardize(_MNIST_MEAN, _MNIST_STD),
        layers.Conv2D(32, 3, padding=padding, activation="relu", kernel_initializer=_initializer()),
        layers.Conv2D(64, 3, padding=padding, activation="relu", kernel_initializer=_initializer()),
        layers.MaxPooling2D(padding=padding),
        dropout(0.25),
        layers.Flatten(),
        layers.Dense(128, activation="relu", kernel_initializer=_initializer()),
        dropout(0.5),
        _logits_layer(classes),
    ]
    return keras.Sequential(stack, name="cnn")


def convnet(shape: tuple[int, ...], width: int, classes: int = DEFAULT_CLASS_COUNT) -> keras.Model:
    """Returns a small network of four convolutions, with 2, 4, 6 and 8 times `width` filters.

    Large images first pass through cheap strided convolutions, until they are small enough.
    """
    images = keras.Input(shape)
    x = _standardize(_CIFAR_MEAN, _CIFAR_STD)(images)
    while max(x.shape[1:3]) > _CONVNET_MAX_SIDE:
        x = _convolve(x, width, stride=2)
        x = _batch_norm_relu(x)
    for multiple in (2, 4, 6):
        x = _convolve(x, multiple * width)
        # Pooling first leaves a quarter of the values to normalise.
        x = layers.MaxPooling2D(padding="same")(x)
        x = _batch_norm_relu(x)
    x = _convolve(x, 8 * width)
    x = _batch_norm_relu(x)
    x = layers.GlobalAveragePooling2D()(x)
    logits = _logits_layer(classes)(x)
    return keras.Model(images, logits, name="convnet")


def resnet(shape: tuple[int, ...], width: int, classes: int = DEFAULT_CLASS_COUNT) -> keras.Model:
    """Returns a pre-activation ResNet with `width` filters at first. At 64 it is ResNet-18."""
    images = keras.Input(shape)
    x = _standardize(_CIFAR_MEAN, _CIFAR_STD)(images)
    x = _convolve(x, width)
    for stage in range(_RESNET_STAGES):
        filters = width * 2**stage
        first_stride = 1 if stage == 0 else 2
        x = _residual_block(x, filters, first_stride)
        x = _residual_block(x, filters, stride=1)
    x = _batch_norm_relu(x)
    x = layers.GlobalAveragePooling2D()(x)
    logits = _logits_layer(classes)(x)
    return keras.Model(images, logits, name="resnet")


def _residual_block(inputs: KerasTensor, filters: int, stride: int) -> KerasTensor:
    activated = _batch_norm_relu(inputs)
    if stride == 1:
        shortcut = inputs
    else:
        # This equals a strided 1 × 1 convolution, in which oneDNN crashes on few channels.
        shortcut = _convolve(activated[:, ::stride, ::stride], filters, size=1)
    x = _convolve(activated, filters, stride)
    x = _batch_norm_relu(x)
    x = _convolve(x, filters)
    return shortcut + x


def _batch_norm_relu(x: KerasTensor) -> KerasTensor:
    x = layers.BatchNormalization(momentum=BATCH_NORM_MOMENTUM, epsilon=1e-5)(x)
    return layers.ReLU()(x)


def _convolve(x: KerasTensor, filters: int, stride: int = 1, size: int = 3) -> KerasTensor:
    convolution = layers.Conv2D(
        filters, size, stride, padding="same", use_bias=False, kernel_initializer=_initializer()
    )
    return convolution(x)


def _standardize(mean: float, std: float) -> layers.Layer:
    return layers.Rescaling(1 / std, -mean / std)


def _logits_layer(classes: int) -> layers.Layer:
    return layers.Dense(classes, kernel_initializer=_initializer(), dtype="float32")


def _initializer() -> keras.initializers.Initializer:
    """Returns PyTorch's default initializer for kernels, which the paper's rates assume."""
    return keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")
