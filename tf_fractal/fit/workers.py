"""Lets the workers of a cluster, each of which sees only its own rows, reach one verdict."""

import json
from typing import Any

import numpy as np
import tensorflow as tf


def from_every_worker(strategy: tf.distribute.Strategy, value: Any) -> list[Any]:
    """Returns each worker's plain `value`, in order. All workers must call it together."""
    replicas = strategy.num_replicas_in_sync
    if replicas == 1 or replicas == (local := len(strategy.extended.worker_devices)):
        return [value]
    # Every replica must send something, so all but each worker's first send an empty line.
    lines = iter([json.dumps(value)] + [""] * (local - 1))
    parts = strategy.experimental_distribute_values_from_function(
        lambda _: tf.constant(list(f"{next(lines)}\n".encode()), tf.int32)
    )
    text = np.asarray(strategy.gather(parts, axis=0), np.uint8).tobytes().decode()
    return [json.loads(line) for line in text.splitlines() if line]
