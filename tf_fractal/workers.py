"""Exchanges values between the processes of a distributed run.

A worker is one process, which may have several devices. `Workers` is the only class in the package
that communicates between them. With a single worker, each of its methods returns at once.
"""

from __future__ import annotations

import contextlib
import io
import json
import math
import types
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.checks import Floats
from tf_fractal.lazy import IS_TENSORFLOW, tf

# Stands in for a `tf.distribute.Strategy` on the other back ends.
_ONE_REPLICA = types.SimpleNamespace(num_replicas_in_sync=1, scope=contextlib.nullcontext)
# Bytes travel as int64 words, a type that every collective operation takes.
_WORD_BYTES = 8


def strategy_of(model: Any) -> Any:
    """Returns the model's `tf.distribute` strategy, or a stand-in on the other back ends."""
    if IS_TENSORFLOW:
        return model.distribute_strategy
    return _ONE_REPLICA


def workers_of(model: Any) -> Workers:
    """Returns the workers that each hold their own share of a batch.

    JAX's processes count as one, since each of them computes on the whole batch's array.
    """
    if keras.backend.backend() == "torch":
        return TorchWorkers()
    return Workers(strategy_of(model))


def is_first_process(workers: Workers) -> bool:
    """Returns whether this is the one process of a run that writes its files."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.process_index() == 0
    return workers.index == 0


class Workers:
    """Communicates between the workers of a `tf.distribute` strategy.

    The exchanges are collective: every worker must make the same calls in the same order.

    Args:
        strategy: The strategy that the model trains under.
        alone: Whether to act as the only worker, and so communicate with no other.

    Attributes:
        count: The number of workers.
        index: This worker's position among them. The chief's is 0.
    """

    def __init__(self, strategy: tf.distribute.Strategy, alone: bool = False) -> None:
        self.count = 1
        self.index = 0
        self._strategy = strategy
        self._devices: tuple[str, ...] = ()
        replicas = strategy.num_replicas_in_sync
        if replicas > 1:
            self._devices = strategy.extended.worker_devices
        has_remote_replicas = 0 < len(self._devices) < replicas
        if has_remote_replicas and not alone:
            replica_ids = self._per_replica(lambda replica_id: replica_id)
            first_replica_id = int(strategy.experimental_local_results(replica_ids)[0])
            self.count = replicas // self.devices
            self.index = first_replica_id // self.devices

    @property
    def devices(self) -> int:
        """The number of devices that this worker trains on."""
        return max(len(self._devices), 1)

    def device(self, turn: int) -> contextlib.AbstractContextManager[Any]:
        """Returns a scope that places work on this worker's devices, each in its turn.

        Accelerators run asynchronously, so the work of successive turns overlaps.
        """
        if self.devices == 1:
            return contextlib.nullcontext()
        return tf.device(self._devices[turn % self.devices])

    def total(self, values: Any) -> Floats:
        """Returns the sum of `values` over the workers, with the same rounding on each."""
        array = np.asarray(values, np.float64)
        if self.count == 1:
            return array
        return self._all_reduce(array)

    def any(self, condition: bool) -> bool:
        """Returns whether `condition` is true on any worker."""
        return bool(self.total(condition))

    def broadcast(self, content: bytes) -> bytes:
        """Returns the first worker's `content` on every worker."""
        if self.count == 1:
            return content
        # A sum to which the others add zeros moves far less data than a gather would.
        if self.index != 0:
            content = b""
        size = int(self.total(len(content)))
        if size == 0:
            return b""
        return self._all_reduce(_as_words(content, size)).tobytes()[:size]

    def gather(self, arrays: dict[str, NDArray[Any]]) -> list[dict[str, NDArray[Any]]]:
        """Returns each worker's arrays, in the workers' order. Their shapes may differ."""
        if self.count == 1:
            return [arrays]
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        contents = self._gather_bytes(buffer.getvalue())
        return [dict(np.load(io.BytesIO(content))) for content in contents]

    def exchange(self, value: Any) -> list[Any]:
        """Returns each worker's `value`, in the workers' order. It travels as JSON."""
        text = np.frombuffer(json.dumps(value).encode(), np.uint8)
        gathered = self.gather({"text": text})
        return [json.loads(arrays["text"].tobytes()) for arrays in gathered]

    def _all_reduce(self, array: NDArray[Any]) -> NDArray[Any]:
        """Returns the sum of `array` over the workers, in its own dtype."""
        per_replica = self._once_per_worker(array, filler=np.zeros_like(array))
        return self._strategy.reduce("SUM", per_replica, axis=None).numpy()

    def _gather_bytes(self, content: bytes) -> list[bytes]:
        """Returns each worker's `content`, in the workers' order."""
        own_size = np.zeros(self.count)
        own_size[self.index] = len(content)
        sizes = self.total(own_size).astype(int)
        own_row = _as_words(content, sizes.max())[None]
        per_replica = self._once_per_worker(own_row, filler=own_row[:0])
        rows = self._strategy.gather(per_replica, axis=0).numpy()
        return [row.tobytes()[:size] for row, size in zip(rows, sizes, strict=True)]

    def _once_per_worker(self, array: NDArray[Any], filler: NDArray[Any]) -> Any:
        """Returns a distributed value: `array` on this worker's first device, else `filler`."""

        def value_of(replica_id: int) -> NDArray[Any]:
            if replica_id % self.devices == 0:
                return array
            return filler

        return self._per_replica(value_of)

    def _per_replica(self, value_of: Callable[[int], Any]) -> Any:
        """Returns a distributed value that holds `value_of(replica_id)` on each local replica."""
        return self._strategy.experimental_distribute_values_from_function(
            lambda context: tf.constant(value_of(context.replica_id_in_sync_group))
        )


class TorchWorkers(Workers):
    """Communicates between the processes of `torch.distributed`, if that is in use."""

    def __init__(self) -> None:
        from torch import distributed

        super().__init__(_ONE_REPLICA)
        self._distributed = distributed
        if distributed.is_available() and distributed.is_initialized():
            self.count = distributed.get_world_size()
            self.index = distributed.get_rank()

    def gather(self, arrays: dict[str, NDArray[Any]]) -> list[dict[str, NDArray[Any]]]:
        """Returns each worker's arrays, in the workers' order. Their shapes may differ."""
        gathered = [arrays] * self.count
        if self.count > 1:
            self._distributed.all_gather_object(gathered, arrays)
        return gathered

    def _all_reduce(self, array: NDArray[Any]) -> NDArray[Any]:
        # PyTorch sums in place, so it gets a copy.
        tensor = keras.ops.convert_to_tensor(array.copy(), array.dtype.name)
        self._distributed.all_reduce(tensor)
        return keras.ops.convert_to_numpy(tensor)


def _as_words(content: bytes, size: int) -> NDArray[np.int64]:
    """Returns `content` as int64 words, padded with zeros to at least `size` bytes."""
    padded_size = math.ceil(size / _WORD_BYTES) * _WORD_BYTES
    return np.frombuffer(content.ljust(padded_size, b"\0"), np.int64)
