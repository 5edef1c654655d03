"""What the schedule and the callbacks add to a step of a 784-128-10 network at batch 64."""

import tempfile
import threading
import time
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common

TURN, ROUNDS = 16, 300  # A turn is two whole cycles, so it holds the per-cycle work too.


class Relay(keras.callbacks.Callback):
    """Lets several `fit` calls take short turns, so that a noisy machine hits all alike."""

    def __init__(self) -> None:
        super().__init__()
        self.baton = threading.Semaphore(0)
        self.next: Relay = self
        self.seconds: list[float] = []

    def on_train_begin(self, logs: Any = None) -> None:
        self.baton.acquire()
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if (batch + 1) % TURN == 0:
            self.seconds.append(time.perf_counter() - self._start)
            self.next.baton.release()
            if len(self.seconds) < ROUNDS:
                self.on_train_begin()


def main(log_dir: str) -> None:
    schedule, monitor = tf_fractal.FractalSchedule, tf_fractal.InstabilityMonitor
    stock = keras.callbacks.TensorBoard(log_dir, update_freq=1, write_graph=False)
    setups: dict[str, tuple[Any, list[keras.callbacks.Callback]]] = {
        "constant rate": (0.01, []),
        "constant rate, again": (0.01, []),
        "schedule": (schedule(0.01), []),
        "schedule + monitor, no files": (schedule(0.01), [monitor()]),
        "schedule + monitor, logging every step": (schedule(0.01), [monitor(log_dir)]),
        "constant rate + `FractalMultiplier`": (0.01, [tf_fractal.FractalMultiplier()]),
        "constant rate + `TensorBoard(update_freq=1)`": (0.01, [stock]),
    }
    dataset = tf.data.Dataset.from_tensor_slices(common.mnist(6400)).batch(64).cache()
    dataset.reduce(0, lambda count, _: count + 1)  # Fills the cache.
    relays, threads = [Relay() for _ in setups], []
    for index, (rate, callbacks) in enumerate(setups.values()):
        relays[index - 1].next = relays[index]
        model = common.compiled(common.classifier((784,), [128]), keras.optimizers.SGD(rate))
        arguments = (model, dataset.repeat(), TURN * ROUNDS, *callbacks, relays[index])
        threads.append(threading.Thread(target=common.fit, args=arguments))
        threads[-1].start()
    relays[0].baton.release()
    for thread in threads:
        thread.join()
    seconds = [np.array(relay.seconds[5:]) for relay in relays]  # after tracing
    common.print_table(
        ["Set-up", "ms a step", "Ratio (quartiles)"],
        (
            [name, f"{np.median(times) / TURN * 1e3:.2f}", common.ratio(times, seconds[0])]
            for name, times in zip(setups, seconds, strict=True)
        ),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
