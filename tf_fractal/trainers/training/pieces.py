"""Chooses how many examples a replica takes at once, to train on and to measure with."""

import math
from typing import NamedTuple

import keras

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import capacity, memory
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.settings import Settings

_LARGEST_MEASURED, _LARGEST_LOGISTIC_MEASURED = 256, 2048
_HESSIAN_COST = 4  # the memory of a Hessian-vector product, in gradients
_BATCH_COPIES = 4  # as the pipeline gathers and prefetches it


class Pieces(NamedTuple):
    micro_batch_size: int | None  # None is the replica's whole share of a batch.
    measured: int


def choose(
    settings: Settings,
    network: keras.Model,
    train: Split,
    cluster: Cluster,
    earlier: Pieces | None,
) -> Pieces:
    """Obeys the flag. Otherwise a resumed run keeps its `earlier` pieces if they still fit."""
    is_logistic = settings.model == "logistic"
    largest_measured = _LARGEST_LOGISTIC_MEASURED if is_logistic else _LARGEST_MEASURED
    if settings.micro_batch_size is not None:
        cluster.smallest(2**31)  # Another worker may be choosing.
        return Pieces(settings.micro_batch_size, min(settings.micro_batch_size, largest_measured))
    batch_size = settings.batch_size_for(len(train.labels))
    share = math.ceil(batch_size / cluster.replicas)
    micro_batch_size, measured = earlier or (None, largest_measured)
    cost = _HESSIAN_COST if settings.schedule == "auto" else 1
    if cluster.uses_gpus:
        wanted = max(micro_batch_size or share, measured * cost)
        fits = capacity.by_trial(capacity.gradient_trial(network), wanted)
    else:
        room = memory.available(cluster.workers_here) - _data_bytes(train, batch_size)
        fits = capacity.on_cpu(network, settings, cluster.local_replicas, room)
    fits = cluster.smallest(fits)
    if fits < cost:
        raise UsageError(
            f"There seems to be too little memory for this model at --batch_size={batch_size}. "
            "Lower that, shrink the model or images, or set --micro_batch_size to try anyway."
        )
    if fits < (micro_batch_size or share):
        micro_batch_size = _power_of_two(fits)
    return Pieces(micro_batch_size, min(measured, _power_of_two(fits // cost)))


def _data_bytes(train: Split, batch_size: int) -> int:
    images = train.images
    copied_whole = 0 if isinstance(images, DiskImages) else len(images)
    per_image = math.prod(images.shape[1:]) * images.dtype.itemsize
    return (copied_whole + _BATCH_COPIES * batch_size) * per_image


def _power_of_two(most: int) -> int:
    """Rounds down, so that small changes in free memory seldom change the choice."""
    return 1 << (most.bit_length() - 1)
