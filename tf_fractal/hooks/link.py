"""What this package's callbacks on one model share, whatever order they are listed in."""

import collections
import weakref
from collections.abc import Callable, Sequence

import keras

from tf_fractal.hooks.variables import read, write
from tf_fractal.steps.cycles import Place


class Link:
    """Holds the coming update's planned rate, and what the last call to the model did."""

    def __init__(self) -> None:
        self.place: Place | None = None
        self.rate: float | None = None
        self.guarded = False  # The callback that set the rate will itself undo a bad cycle.
        self.undo: Callable[[], None] | None = None  # Its way back to the weights it accepted.
        self.notes: collections.deque[str] = collections.deque(maxlen=16)
        self.batches: Sequence[Sequence[float]] = ()
        self.when_built: Callable[[], None] | None = None
        self._lent: tuple[keras.Variable, float] | None = None

    def lend_rate(self, variable: keras.Variable, place: Place, base: float | None = None) -> None:
        """Sets one update's rate to the multiplier times `base`, by default the rate shown."""
        if self._lent is not None:
            self.take_back_rate()
            raise ValueError(
                "Only one FractalMultiplier or AutoFractal may set the rate. Received two."
            )
        shown = float(read(variable))
        self._lent = variable, shown
        self.place, self.rate = place, (shown if base is None else base) * place.multiplier
        write(variable, self.rate)

    def take_back_rate(self) -> None:
        if self._lent is not None:
            variable, shown = self._lent
            self._lent = None
            write(variable, shown)

    def forget_plan(self) -> None:
        self.place, self.rate, self.guarded, self.undo = None, None, False, None

    def reset(self) -> None:
        """Forgets whatever an interrupted `fit` left behind."""
        self.take_back_rate()
        self.forget_plan()
        self.batches = ()
        self.notes.clear()


_links: weakref.WeakKeyDictionary[keras.Model, Link] = weakref.WeakKeyDictionary()


def link_of(model: keras.Model) -> Link:
    return _links.setdefault(model, Link())
