"""Lists the fixed tasks, which cover what the randomly sampled ones cannot."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import keras

from benchmarks import common
from benchmarks.tasks.fixed import data, networks
from benchmarks.tasks.fixed.pretrained import E5, MINILM, RESNET18, RESNET50
from benchmarks.tasks.task import Batching, Task


class Entry(NamedTuple):
    """Says how to load a fixed task, and how much to spend on its rivals.

    Attributes:
        splits: Returns the training and held-out examples.
        network: Returns a new model, given the shape of an example's inputs.
        batch_size: The number of examples in an update.
        epochs: The number of passes over the training examples.
        first_rate: The learning rate at which the search for a rival's best one starts.
        is_slow: Whether the task is run on fewer seeds and a coarser grid of rates.
        has_soap: Whether SOAP, the slowest rival, is run.
    """

    splits: Callable[[], data.Splits]
    network: Callable[[tuple[int, ...]], keras.Model]
    batch_size: int
    epochs: int
    first_rate: float
    is_slow: bool = False
    has_soap: bool = True


def _text_fine_tuning(splits: Callable[[], data.Splits], model: str, classes: int) -> Entry:
    network = functools.partial(networks.text_classifier, model, classes)
    return Entry(splits, network, 32, 2, 0.0003, is_slow=True, has_soap=model == MINILM)


def _image_fine_tuning(splits: Callable[[], data.Splits], model: str, side: int) -> Entry:
    network = functools.partial(networks.image_classifier, model, side)
    return Entry(splits, network, 32, 2, 0.003, is_slow=True, has_soap=model == RESNET18)


SUITE = {
    "smooth function": Entry(data.smooth_function, networks.tanh_network, 128, 60, 0.016),
    "differential equation": Entry(data.pendulum_force, networks.Pendulum, 128, 50, 0.016),
    "flights, long run": Entry(data.flights, networks.regressor, 32, 5, 0.008),
    "fine-tuned MiniLM": _text_fine_tuning(data.docstrings, MINILM, classes=8),
    "fine-tuned E5": _text_fine_tuning(data.review_ratings, E5, classes=2),
    "fine-tuned ResNet-18": _image_fine_tuning(data.few_cifar_images, RESNET18, side=48),
    "fine-tuned ResNet-50": _image_fine_tuning(data.few_mnist_images, RESNET50, side=32),
    "wide transformer": Entry(
        data.review_words, networks.wide_transformer, 16, 2, 0.003, is_slow=True
    ),
}


def load_task(name: str) -> Task:
    """Loads the task of a name in `SUITE`. A pretrained model's files may be downloaded."""
    entry = SUITE[name]
    train, held_out = entry.splits()
    x, y = train
    if y.dtype.kind == "f":
        loss = keras.losses.MeanSquaredError()
    else:
        loss = common.cross_entropy()
    return Task(
        name=name,
        train=train,
        held_out=held_out,
        network=functools.partial(entry.network, x.shape[1:]),
        losses=[loss],
        batch_size=entry.batch_size,
        epochs=entry.epochs,
        batching=Batching.TF_DATA,
    )
