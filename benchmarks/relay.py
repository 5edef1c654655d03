"""Times training loops in short, alternating turns, so that a noisy machine hits all alike."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.checks import Floats


class Relay(keras.callbacks.Callback):
    """Holds its loop until it has the baton, and passes the baton on after each turn."""

    def __init__(self, turn: int, rounds: int) -> None:
        super().__init__()
        self.baton = threading.Semaphore(0)
        self.next: Relay = self
        self.seconds: list[float] = []
        self._turn, self._rounds, self._updates = turn, rounds, 0

    def on_train_begin(self, logs: Any = None) -> None:
        self.baton.acquire()
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._updates += 1
        if self._updates % self._turn == 0:
            self.seconds.append(time.perf_counter() - self._start)
            self.next.baton.release()
            if len(self.seconds) < self._rounds:
                self.on_train_begin()


def seconds_a_step(
    loops: Sequence[Callable[[int, Relay], Any]], turn: int, rounds: int
) -> list[Floats]:
    """Each loop gets a number of updates to make, and a callback to make them with."""
    relays = [Relay(turn, rounds) for _ in loops]
    for index, relay in enumerate(relays):
        relays[index - 1].next = relay
    threads = [
        threading.Thread(target=loop, args=(turn * rounds, relay), daemon=True)
        for loop, relay in zip(loops, relays, strict=True)
    ]
    for thread in threads:
        thread.start()
    relays[0].baton.release()
    for thread in threads:
        thread.join()
    # The first turns pay for tracing, and the last shares the machine with loops that are ending.
    return [np.array(relay.seconds[2:-1]) / turn for relay in relays]
