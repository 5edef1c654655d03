"""What `AutoFractal` carries from one `fit` to the next."""

import dataclasses
import operator
from typing import Any, NamedTuple

import keras

from tf_fractal.auto.controllers.base import State
from tf_fractal.auto.controllers.measuring import MeasuringController
from tf_fractal.fit import optimizers
from tf_fractal.fit.variables import sync_state


class _Compilation(NamedTuple):
    """What tells one `compile` from another, which may bring a new loss or frozen layers."""

    model: keras.Model
    optimizer: keras.optimizers.Optimizer
    loss: Any
    train_function: Any


@dataclasses.dataclass
class Memory:
    """The state of an `AutoFractal` between two calls of `fit`.

    Attributes:
        passes: The cost of measuring, apart from what a running controller is still counting.
        saved: A state to resume from, until a `fit` has taken it up.
        pickled_at: The optimizer's counter when `saved` was pickled, if it was.
        measuring: The controller that a further `fit` of the same compiled model goes on with.
        has_state: Whether the compiled model has been trained with the callback.
    """

    passes: float = 0.0
    saved: State | None = None
    pickled_at: int | None = None
    measuring: MeasuringController | None = None
    has_state: bool = False
    _compilation: _Compilation | None = None

    def begin_fit(self, model: keras.Model, optimizer: keras.optimizers.Optimizer) -> bool:
        """Forgets what belongs to an earlier `compile`, and returns whether a new run begins."""
        loss = getattr(model, "loss", None)
        compilation = _Compilation(model, optimizer, loss, getattr(model, "train_function", None))
        if self._compilation is not None and all(map(operator.is_, compilation, self._compilation)):
            return False
        self._compilation = compilation
        self.measuring = None
        self.has_state = False
        if self.saved is not None:
            return False
        self.passes = 0.0
        return True

    def resume_from(self, state: State) -> None:
        """Replaces all that it knows by a saved state."""
        self.saved = state
        self.pickled_at = None
        self.measuring = None
        self._compilation = None
        # Format 1 kept the cost in another place.
        self.passes = state["passes"] if "passes" in state else state["landscape"]["passes"]

    def drop_state_of_another_run(self) -> None:
        """Keeps a pickled copy that trains another model from going back to the first's weights."""
        if self.saved is not None and self.pickled_at not in (None, self.counter()):
            self.saved = None

    def counter(self) -> int | None:
        """Returns the batches that the optimizer has applied, or None before any `fit`."""
        if self._compilation is None:
            return None
        sync_state(self._compilation.model)
        return int(optimizers.batch_counter(self._compilation.optimizer).numpy())
