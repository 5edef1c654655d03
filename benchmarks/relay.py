"""Times training loops in short, alternating turns, so that a noisy machine slows all alike.

Each loop runs in its own thread, and only the one that holds the baton trains.
"""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.checks import Floats


class Relay(keras.callbacks.Callback):
    """Blocks its loop until it has the baton, and passes the baton on after each turn.

    Attributes:
        baton: A semaphore, which the previous loop releases to start this one's turn.
        next: The relay whose turn follows this one's.
        seconds: The time that each finished turn took.
    """

    def __init__(self, turn: int, rounds: int) -> None:
        super().__init__()
        self.baton = threading.Semaphore(0)
        self.next: Relay = self
        self.seconds: list[float] = []
        self._turn = turn
        self._rounds = rounds
        self._updates = 0

    def on_train_begin(self, logs: Any = None) -> None:
        """Waits for the first turn."""
        self._wait_for_turn()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        """Hands over to the next loop if the turn has ended."""
        self._updates += 1
        if self._updates % self._turn == 0:
            self.seconds.append(time.perf_counter() - self._start)
            self.next.baton.release()
            if len(self.seconds) < self._rounds:
                self._wait_for_turn()

    def _wait_for_turn(self) -> None:
        self.baton.acquire()
        self._start = time.perf_counter()


# Makes the given number of updates, with the given relay among its callbacks.
Loop = Callable[[int, Relay], Any]


def seconds_a_step(loops: Sequence[Loop], turn: int, rounds: int) -> list[Floats]:
    """Returns, for each loop, the mean seconds of an update in each of its turns.

    Args:
        loops: The training loops to compare.
        turn: The updates that a loop makes before the next one takes over.
        rounds: The turns that each loop takes. The first two and the last are not returned.
    """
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
