"""Shares measurements out over a strategy's devices, and brings the workers' results together."""

from __future__ import annotations

import contextlib
import io
import json
import types
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.checks import Floats
from tf_fractal.lazy import IS_TENSORFLOW, tf

_ONE_REPLICA = types.SimpleNamespace(num_replicas_in_sync=1, scope=contextlib.nullcontext)


def strategy_of(model: Any) -> Any:
    return model.distribute_strategy if IS_TENSORFLOW else _ONE_REPLICA


def workers_of(model: Any) -> Workers:
    """Returns the workers that each hold their own share of a batch.

    JAX's processes count as one, since each of them computes on the whole batch's array.
    """
    if keras.backend.backend() == "torch":
        return TorchWorkers()
    return Workers(strategy_of(model))


def is_first_process(workers: Workers) -> bool:
    """Whether this is the one process of a run that writes its files."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.process_index() == 0
    return workers.index == 0


class Workers:
    """Unless `alone`, every worker must make the same calls in the same order."""

    def __init__(self, strategy: tf.distribute.Strategy, alone: bool = False) -> None:
        self._strategy = strategy
        replicas = strategy.num_replicas_in_sync
        self._devices = strategy.extended.worker_devices if replicas > 1 else ()
        self.count, self.index = 1, 0
        if not alone and replicas > len(self._devices) > 0:
            numbers = self._on_first_replica(lambda number: number, lambda number: number)
            first = int(strategy.experimental_local_results(numbers)[0])
            self.count, self.index = replicas // len(self._devices), first // len(self._devices)

    @property
    def devices(self) -> int:
        return len(self._devices) or 1

    def device(self, turn: int) -> contextlib.AbstractContextManager[Any]:
        """Places work on this worker's devices in turn. An accelerator does not wait for it."""
        if len(self._devices) < 2:
            return contextlib.nullcontext()
        return tf.device(self._devices[turn % len(self._devices)])

    def total(self, values: Any) -> Floats:
        """Returns the sum over the workers, with the same rounding on each."""
        array = np.asarray(values, np.float64)
        if self.count == 1:
            return array
        parts = self._on_first_replica(lambda _: array, lambda _: np.zeros_like(array))
        return self._strategy.reduce("SUM", parts, axis=None).numpy()

    def gather(self, arrays: dict[str, NDArray[Any]]) -> list[dict[str, NDArray[Any]]]:
        """Returns each worker's arrays, in the workers' order."""
        if self.count == 1:
            return [arrays]
        np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        content = buffer.getvalue()
        sizes = self.total(np.eye(self.count)[self.index] * len(content)).astype(int)
        words = np.frombuffer(content.ljust(-(-sizes.max() // 8) * 8), np.int64)
        parts = self._on_first_replica(lambda _: words[None], lambda _: words[None][:0])
        rows = self._strategy.gather(parts, axis=0).numpy()
        files = (io.BytesIO(row.tobytes()[:size]) for row, size in zip(rows, sizes, strict=True))
        return [dict(np.load(file)) for file in files]

    def exchange(self, value: Any) -> list[Any]:
        """Returns each worker's plain `value`, in the workers' order."""
        texts = self.gather({"text": np.frombuffer(json.dumps(value).encode(), np.uint8)})
        return [json.loads(each["text"].tobytes()) for each in texts]

    def _on_first_replica(self, first: Any, others: Any) -> Any:
        def value(context: tf.distribute.experimental.ValueContext) -> tf.Tensor:
            number = context.replica_id_in_sync_group
            return tf.constant((others if number % self.devices else first)(number))

        return self._strategy.experimental_distribute_values_from_function(value)


class TorchWorkers(Workers):
    """The processes of `torch.distributed`, or this one alone."""

    def __init__(self) -> None:
        from torch import distributed

        super().__init__(_ONE_REPLICA)
        self._distributed = distributed
        if distributed.is_available() and distributed.is_initialized():
            self.count = distributed.get_world_size()
            self.index = distributed.get_rank()

    def total(self, values: Any) -> Floats:
        if self.count == 1:
            return np.asarray(values, np.float64)
        tensor = keras.ops.convert_to_tensor(np.array(values, np.float64), "float64")
        self._distributed.all_reduce(tensor)
        return keras.ops.convert_to_numpy(tensor)

    def gather(self, arrays: dict[str, NDArray[Any]]) -> list[dict[str, NDArray[Any]]]:
        gathered = [arrays] * self.count
        if self.count > 1:
            self._distributed.all_gather_object(gathered, arrays)
        return gathered
