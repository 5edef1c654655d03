"""Random choices that remember what they were, so that a job can be named."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


class Draw:
    def __init__(self, *seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self.words: list[str] = []

    def pick(self, options: Sequence[Any] | Mapping[Any, float], name: str = "") -> Any:
        """A mapping gives each option's odds. `name` is a format for any choice that is truthy."""
        odds = np.array(
            list(options.values()) if isinstance(options, Mapping) else [1] * len(options)
        )
        choice = list(options)[self.generator.choice(len(odds), p=odds / odds.sum())]
        if name and choice:
            self.words.append(name.format(choice))
        return choice

    def chance(self, probability: float, name: str = "") -> bool:
        return self.pick({True: probability, False: 1 - probability}, name)

    def size(self, low: int, high: int) -> int:
        """Every order of magnitude is as likely as another."""
        return round(np.exp(self.generator.uniform(np.log(low), np.log(high))))
