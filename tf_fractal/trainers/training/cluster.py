"""The devices and workers that a run trains on."""

import functools
import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training import devices
from tf_fractal.trainers.training.settings import Settings


class Cluster:
    """Makes the strategy. It must come before any other use of TensorFlow in the process."""

    def __init__(self, settings: Settings) -> None:
        self.is_chief, self.workers_here = True, 1
        self._has_workers = settings.strategy == "multi_worker"
        self._found_gpus = tf.config.list_physical_devices("GPU")
        self._gpus = [] if settings.cpu_replicas else self._found_gpus
        if self._has_workers:
            self.is_chief, self.workers_here = _place(os.environ.get("TF_CONFIG"))
            self.strategy = tf.distribute.MultiWorkerMirroredStrategy(
                communication_options=communication(bool(self._gpus))
            )
        elif settings.strategy == "none":
            self.strategy, self._gpus = tf.distribute.get_strategy(), self._gpus[:1]
        elif self._gpus:
            self.strategy = tf.distribute.MirroredStrategy()
        else:
            self.strategy = mirrored_cpus(settings.cpu_replicas or 1)
        self.uses_gpus = bool(self._gpus)
        self.replicas: int = self.strategy.num_replicas_in_sync
        self.local_replicas = settings.cpu_replicas or len(self._gpus) or 1

    def describe(self) -> str:
        line = f"Training on {devices.describe(self._gpus)}"
        if self.replicas > 1:
            line += f", as {self.local_replicas} of {self.replicas} replicas"
        return f"{line}." if self._found_gpus else f"{line}. {devices.why_no_gpu()}"

    def from_chief(self, content: bytes) -> bytes:
        """Gives every worker the chief's `content`, so that they need no shared disk."""
        if not self._has_workers:
            return content
        size = int(self._sum(np.array([len(content) * self.is_chief]))[0])
        padded = (content if self.is_chief else b"").ljust(size + 8 - size % 8, b"\0")
        return self._sum(np.frombuffer(padded, np.int64)).tobytes()[:size]

    def ask_chief(self, action: Callable[[], Any]) -> Any:
        """Gives every worker the result of the chief's `action`, through JSON, or its refusal."""
        reply: dict[str, Any] = {}
        if self.is_chief:
            try:
                reply["answer"] = action()
            except UsageError as error:
                reply["refusal"] = str(error)
        reply = json.loads(self.from_chief(json.dumps(reply).encode()))
        if "refusal" in reply:
            raise UsageError(reply["refusal"])
        return reply["answer"]

    def any(self, flag: bool) -> bool:
        return bool(self._sum(np.array([int(flag)]))[0]) if self._has_workers else flag

    def smallest(self, number: int) -> int:
        if not self._has_workers:
            return number
        own = self.strategy.experimental_distribute_values_from_function(
            lambda _: tf.constant([number], tf.int64)
        )
        return int(self.strategy.gather(own, axis=0).numpy().min())

    def _sum(self, values: np.ndarray) -> np.ndarray:
        """Adds up the workers' values, each counted once however many devices it has."""
        local = self.local_replicas
        shares = self.strategy.experimental_distribute_values_from_function(
            lambda context: tf.constant(values * (context.replica_id_in_sync_group % local == 0))
        )
        return self.strategy.reduce("SUM", shares, axis=None).numpy()


def communication(uses_gpus: bool) -> tf.distribute.experimental.CommunicationOptions:
    """Left to itself, TensorFlow never sets NCCL up between workers."""
    kinds = tf.distribute.experimental.CommunicationImplementation
    return tf.distribute.experimental.CommunicationOptions(
        implementation=kinds.NCCL if uses_gpus else kinds.RING
    )


@functools.cache
def mirrored_cpus(count: int) -> tf.distribute.MirroredStrategy:
    """Made once, because the collectives of two strategies in one process collide."""
    if count == 1:
        return tf.distribute.MirroredStrategy(["/cpu:0"], tf.distribute.ReductionToOneDevice())
    cpu = tf.config.list_physical_devices("CPU")[0]
    if len(tf.config.get_logical_device_configuration(cpu) or ()) < count:
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * count
        )
    return tf.distribute.MirroredStrategy([f"/cpu:{index}" for index in range(count)])


def _place(text: str | None) -> tuple[bool, int]:
    """Returns whether this task is the chief, and how many tasks run on its host."""
    try:
        config = json.loads(text or "")
        jobs, kind, index = config["cluster"], config["task"]["type"], int(config["task"]["index"])
        addresses = jobs[kind]
        valid = kind in ("chief", "worker") and isinstance(addresses, list)
        valid = valid and 0 <= index < len(addresses) and ":" in addresses[index]
    except (ValueError, KeyError, TypeError):
        valid = False
    if not valid:
        raise UsageError(
            "--strategy=multi_worker needs TF_CONFIG to be JSON with a cluster of host:port "
            f"addresses, and a task that is its chief or one of its workers. Received: {text!r}"
        )
    hosts = [str(each).rpartition(":")[0] for job in jobs.values() for each in job]
    is_chief = kind == "chief" or ("chief" not in jobs and index == 0)
    return is_chief, hosts.count(addresses[index].rpartition(":")[0])
