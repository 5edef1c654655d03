"""Chooses and makes the `tf.distribute` strategy that a run trains under."""

import functools
import json
import os

import tensorflow as tf

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training import devices
from tf_fractal.trainers.training.settings import Settings
from tf_fractal.workers import Workers


class Cluster:
    """Holds a run's strategy, and the numbers of its devices and workers.

    Make it before any other use of TensorFlow in the process, which would fix the devices.

    Attributes:
        strategy: The `tf.distribute` strategy.
        workers: Communicates between the strategy's processes.
        is_chief: Whether this process is the one that writes files.
        workers_here: The number of workers on this machine, which share its memory.
        uses_gpus: Whether the replicas are on GPUs.
        replicas: The number of replicas, over all workers.
        local_replicas: The number of this worker's replicas.
    """

    def __init__(self, settings: Settings) -> None:
        self._gpus = devices.gpus_for(settings)
        self.uses_gpus = bool(self._gpus)
        self.workers_here = 1
        if settings.strategy == "multi_worker":
            self.workers_here = _count_workers_on_this_host(os.environ.get("TF_CONFIG"))
        self.strategy = _make_strategy(settings, self.uses_gpus)
        self.workers = Workers(self.strategy)
        self.is_chief = self.workers.index == 0
        self.replicas: int = self.strategy.num_replicas_in_sync
        self.local_replicas = self.workers.devices

    def describe(self) -> str:
        """Returns a line that says what the run trains on, and why on no GPU if there is none."""
        line = f"Training on {devices.describe(self._gpus)}"
        if self.replicas > 1:
            line += f", as {self.local_replicas} of {self.replicas} replicas"
        line += "."
        if not tf.config.list_physical_devices("GPU"):
            line += f" {devices.why_no_gpu()}"
        return line

    def smallest(self, number: int) -> int:
        """Returns the least of the workers' numbers."""
        return min(self.workers.exchange(int(number)))


def _make_strategy(settings: Settings, uses_gpus: bool) -> tf.distribute.Strategy:
    if settings.strategy == "none":
        return tf.distribute.get_strategy()
    if settings.strategy == "multi_worker":
        # Left to itself, TensorFlow never sets NCCL up between workers.
        implementations = tf.distribute.experimental.CommunicationImplementation
        options = tf.distribute.experimental.CommunicationOptions(
            implementation=implementations.NCCL if uses_gpus else implementations.RING
        )
        return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
    if uses_gpus:
        return tf.distribute.MirroredStrategy()
    return mirrored_cpus(settings.cpu_replicas or 1)


@functools.cache
def mirrored_cpus(count: int) -> tf.distribute.MirroredStrategy:
    """Returns a strategy that mirrors over `count` logical CPUs.

    It is made only once, because the collective operations of two strategies in a process collide.
    """
    if count == 1:
        return tf.distribute.MirroredStrategy(["/cpu:0"], tf.distribute.ReductionToOneDevice())
    cpu = tf.config.list_physical_devices("CPU")[0]
    configured = tf.config.get_logical_device_configuration(cpu)
    if configured is None or len(configured) < count:
        logical_cpus = [tf.config.LogicalDeviceConfiguration()] * count
        tf.config.set_logical_device_configuration(cpu, logical_cpus)
    return tf.distribute.MirroredStrategy([f"/cpu:{index}" for index in range(count)])


def _count_workers_on_this_host(tf_config: str | None) -> int:
    """Returns how many tasks of `TF_CONFIG` run on this one's host, itself included.

    Raises:
        UsageError: If `TF_CONFIG` is malformed, or does not give this task an address.
    """
    try:
        config = json.loads(tf_config or "")
        jobs = config["cluster"]
        job_name = config["task"]["type"]
        index = int(config["task"]["index"])
        addresses = jobs[job_name]
        is_valid = (
            job_name in ("chief", "worker")
            and isinstance(addresses, list)
            and 0 <= index < len(addresses)
            and ":" in addresses[index]
        )
    except (ValueError, KeyError, TypeError):
        is_valid = False
    if not is_valid:
        raise UsageError(
            "--strategy=multi_worker needs TF_CONFIG to be JSON with a cluster of host:port "
            "addresses, and a task that is its chief or one of its workers. "
            f"Received: {tf_config!r}"
        )
    hosts = [_host(address) for job in jobs.values() for address in job]
    return hosts.count(_host(addresses[index]))


def _host(address: object) -> str:
    host, _, _ = str(address).rpartition(":")
    return host
