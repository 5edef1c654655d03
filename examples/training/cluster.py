"""The devices and workers that a run trains on."""

import functools
import json
import os

import numpy as np
import tensorflow as tf

from examples import UsageError
from examples.training.settings import Settings


class Cluster:
    """Makes the strategy. It must come before any other use of TensorFlow in the process."""

    def __init__(self, settings: Settings) -> None:
        self.is_chief = True
        self._has_workers = settings.strategy == "multi_worker"
        gpus = tf.config.list_physical_devices("GPU")
        self.uses_gpus = bool(gpus) and not settings.cpu_replicas
        if self._has_workers:
            self.is_chief = _is_chief(os.environ.get("TF_CONFIG"))
            self.strategy = tf.distribute.MultiWorkerMirroredStrategy()
        elif settings.strategy == "none":
            self.strategy = tf.distribute.get_strategy()
        elif settings.cpu_replicas:
            self.strategy = mirrored_cpus(settings.cpu_replicas)
        elif gpus:
            self.strategy = tf.distribute.MirroredStrategy()
        else:
            print("No GPU found; running on the CPU.")
            self.strategy = mirrored_cpus(1)
        self.replicas: int = self.strategy.num_replicas_in_sync

    def from_chief(self, content: bytes) -> bytes:
        """Gives every worker the chief's `content`, so that they need no shared disk."""
        if not self._has_workers:
            return content
        size = int(self._sum(np.array([len(content) * self.is_chief]))[0])
        padded = (content if self.is_chief else b"").ljust(size + 8 - size % 8, b"\0")
        return self._sum(np.frombuffer(padded, np.int64)).tobytes()[:size]

    def any(self, flag: bool) -> bool:
        return bool(self._sum(np.array([int(flag)]))[0]) if self._has_workers else flag

    def _sum(self, values: np.ndarray) -> np.ndarray:
        """Adds up the workers' values, each counted once however many devices it has."""
        devices = len(self.strategy.extended.worker_devices)
        shares = self.strategy.experimental_distribute_values_from_function(
            lambda context: tf.constant(values * (context.replica_id_in_sync_group % devices == 0))
        )
        return self.strategy.reduce("SUM", shares, axis=None).numpy()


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


def _is_chief(text: str | None) -> bool:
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
    return kind == "chief" or ("chief" not in jobs and index == 0)
