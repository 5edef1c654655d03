"""Random choices that are recorded in words, so that a sampled task can be named by them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


class Sampler:
    """Makes random choices from a seed. The order of the calls is part of what a seed means.

    Attributes:
        generator: The source of randomness, which may also be used directly.
        labels: The words that describe the choices so far.
    """

    def __init__(self, *seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self.labels: list[str] = []

    def choose(self, options: Sequence[Any] | Mapping[Any, float], label: str = "") -> Any:
        """Returns one of the options.

        Args:
            options: Equally likely options, or a mapping from each option to its odds.
            label: A format string, with which the choice is added to `labels` unless it is falsy.
        """
        if isinstance(options, Mapping):
            odds = np.array(list(options.values()))
        else:
            odds = np.ones(len(options))
        index = self.generator.choice(len(odds), p=odds / odds.sum())
        choice = list(options)[index]
        if label and choice:
            self.labels.append(label.format(choice))
        return choice

    def chance(self, probability: float, label: str = "") -> bool:
        """Returns True with the given probability, and then adds the label to `labels`."""
        return self.choose({True: probability, False: 1 - probability}, label)

    def log_uniform(self, low: int, high: int) -> int:
        """Returns an integer in the range, with every order of magnitude equally likely."""
        return round(np.exp(self.generator.uniform(np.log(low), np.log(high))))
