"""The one data loader of both trainers."""

import hashlib
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from examples import UsageError
from examples.data import arrays, npz

_CHANNELS = {"mnist": 1, "cifar10": 3}


class Source(Protocol):
    """The settings that say where the data is."""

    @property
    def dataset(self) -> str: ...
    @property
    def data_dir(self) -> str | None: ...
    @property
    def data_file(self) -> str | None: ...


class Split(NamedTuple):
    images: NDArray[Any]
    labels: NDArray[Any]


class Splits(NamedTuple):
    train: Split
    test: Split

    def fingerprint(self) -> str:
        """Identifies the training data, wherever and however it was saved."""
        digest = hashlib.sha256(self.train.images.data)
        digest.update(self.train.labels.data)
        return digest.hexdigest()[:16]


def load(settings: Source) -> Splits:
    try:
        if settings.data_file is not None:
            source = f"--data_file={settings.data_file!r}"
            raw = npz.read(settings.data_file)
        else:
            from examples.data import tfds_source

            source = f"tensorflow-datasets' {settings.dataset}"
            raw = tfds_source.read(settings.dataset, settings.data_dir)
        train, test = (_split(raw, name, _CHANNELS[settings.dataset]) for name in ("train", "test"))
        if train.images.shape[1:] != test.images.shape[1:]:
            raise UsageError(
                "x_train and x_test must have images of one shape. "
                f"They have {train.images.shape[1:]} and {test.images.shape[1:]}."
            )
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from None
    return Splits(train, test)


def _split(raw: dict[str, NDArray[Any]], name: str, channels: int) -> Split:
    images = arrays.images(f"x_{name}", raw[f"x_{name}"], channels)
    labels = arrays.labels(f"y_{name}", raw[f"y_{name}"])
    if len(images) != len(labels):
        raise UsageError(
            f"x_{name} and y_{name} must have one length. "
            f"They have {len(images)} images and {len(labels)} labels."
        )
    return Split(images, labels)
