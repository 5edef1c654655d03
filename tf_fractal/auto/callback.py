"""The callback that trains with no learning rate to choose."""

import dataclasses
import warnings
from typing import Any

import keras

from tf_fractal import checks
from tf_fractal.auto.controllers.base import FitContext
from tf_fractal.auto.listener import AutoListener
from tf_fractal.auto.memory import Memory
from tf_fractal.auto.overfitting import OverfittingCheck
from tf_fractal.auto.tuner import Decision
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.fit import optimizers
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Logs
from tf_fractal.steps.plans import Plan

# These keep the weights of an epoch's end, with or without validation.
_EPOCH_SAVERS = (keras.callbacks.ModelCheckpoint, keras.callbacks.EarlyStopping)


class AutoFractal(ListeningCallback):
    """Trains with no learning rate to choose, under `PreconditionedSGD` or plain `SGD`.

    It tells `PreconditionedSGD` the run's length, takes it back after a bad stretch, and lets
    validation and checkpoints see averaged weights. A linear model on a full batch gets exact
    Chebyshev cycles.

    Under plain `SGD` it measures the curvature on the batches that `fit` trains on, and sets each
    update's rate in place of the optimizer's own. It undoes any cycle that raises the loss.

    Args:
        x: Optional inputs, or a finite dataset of batches, for plain SGD to measure on instead.
            Only a loop that bypasses `model.train_function` needs them.
        y: Their targets.
        min_curvature: For plain SGD, a known lower bound on the curvature, such as twice an L2
            factor.
        sample_weight: The weights of `x`, as given to `fit`.
        batch_size: The most examples that a measurement holds at once.
        seed: Fixes the measurements' samples, starting vectors and dropout masks.
        verbose: Whether to print each decision.

    Attributes:
        decisions: For each check, its `outcome`, `plan`, `curvature`, `loss` and `message`.

    Raises:
        ValueError: In `fit`, if the optimizer is of another kind, or if the loss is not finite on
            most batches.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> x = np.linspace(0, 100, 64).reshape(-1, 1)
        >>> y = 3 * x + 5
        >>> model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        >>> model.compile(tf_fractal.PreconditionedSGD(), "mse")
        >>> callback = tf_fractal.AutoFractal()
        >>> _ = model.fit(x, y, batch_size=64, epochs=5, verbose=0, callbacks=[callback])
        >>> model.evaluate(x, y, verbose=0) < 0.001
        True
        >>> callback.decisions[0].outcome
        'accepted'
    """

    _listener: AutoListener | None

    def __init__(
        self,
        x: Any = None,
        y: Any = None,
        *,
        min_curvature: float | None = None,
        sample_weight: Any = None,
        batch_size: int | None = None,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        self._given: Chunks | None = None
        if any(part is not None for part in (x, y, sample_weight)):
            self._given = given_chunks(x, y, sample_weight, batch_size=batch_size)
        if batch_size is not None:
            batch_size = checks.integer("batch_size", batch_size)
        if min_curvature is not None:
            min_curvature = checks.positive("min_curvature", min_curvature)
        self.x = x
        self.y = y
        self.min_curvature = min_curvature
        self.sample_weight = sample_weight
        self.batch_size = batch_size
        self.seed = checks.integer("seed", seed, 0)
        self.verbose = bool(verbose)
        self.decisions: list[Decision] = []
        self._memory = Memory()
        self._overfitting = OverfittingCheck()

    @property
    def extra_passes(self) -> float:
        """The cost of its measurements so far, in gradient passes over the training data.

        A Hessian-vector product counts 2, a gradient 1 and a forward pass 0.5, each times the
        share of the data that it used.
        """
        if self._listener is None:
            return self._memory.passes
        return self._memory.passes + self._listener.controller.passes

    def get_state(self) -> dict[str, Any]:
        """Returns arrays and plain values from which `set_state` resumes in a new process.

        Raises:
            ValueError: Before the first update.
        """
        memory = self._memory
        if memory.saved is not None:
            return memory.saved
        if not memory.has_state:
            raise ValueError("AutoFractal has no state before its first update.")
        controller = None if self._listener is None else self._listener.controller
        if controller is None or not controller.has_started:
            controller = memory.measuring
        state = {} if controller is None else controller.get_state()
        return {**state, "passes": self.extra_passes}

    def set_state(self, state: dict[str, Any]) -> None:
        """Makes the next `fit` go on from a state, in the middle of a cycle if need be.

        Args:
            state: What `get_state` returned.
        """
        if self._listener is not None:
            self._listener.choose_again()
        self._memory.resume_from(state)

    def on_train_begin(self, logs: Logs | None = None) -> None:
        """Checks the optimizer, and starts afresh if the model is newly compiled."""
        model = self.model
        preconditioned = optimizers.preconditioned(model)
        if preconditioned:
            optimizer = preconditioned[0]
            self._check_arguments_for_preconditioned_sgd()
        else:
            optimizer = optimizers.inner_optimizer(model)
            _require_plain_sgd(model)
        super().on_train_begin(logs)
        if self._listener is not None:  # Its `fit` was interrupted.
            self._listener.release()
        if self._memory.begin_fit(model, optimizer):
            self.decisions = []

        savers = [other for other in self._fit_callbacks if isinstance(other, _EPOCH_SAVERS)]
        self._overfitting.begin_fit(savers)
        accumulation = optimizers.accumulation_steps(optimizer)
        steps_per_execution = getattr(model, "steps_per_execution", 1)
        context = FitContext(
            model=model,
            progress=FitProgress(self.params, accumulation, steps_per_execution),
            given=None if preconditioned else self._given,
            min_curvature=self.min_curvature,
            batch_size=self.batch_size,
            seed=self.seed,
            are_epochs_saved=bool(savers),
            report=self._report,
        )
        assert self._dispatcher is not None
        self._listener = AutoListener(context, self._memory, self._dispatcher)

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        """Moves on to the next epoch."""
        super().on_epoch_begin(epoch, logs)
        if self._listener is not None:
            self._listener.begin_epoch(epoch)

    def on_test_begin(self, logs: Logs | None = None) -> None:
        """Readies the weights for validation."""
        super().on_test_begin(logs)
        if self._listener is not None:
            self._listener.controller.before_validation()

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        """Notes the epoch's losses."""
        super().on_epoch_end(epoch, logs)
        self._overfitting.end_epoch(epoch, logs or {})

    def on_train_end(self, logs: Logs | None = None) -> None:
        """Leaves the final weights in the model, and warns if they have overfitted."""
        self._end_steps()
        self._hide_settled()
        if self._listener is not None:
            self._listener.end_fit()
        super().on_train_end(logs)
        self._overfitting.end_fit()

    def _report(self, decision: Decision | None) -> None:
        if decision is None or self._dispatcher is None:
            return
        self.decisions.append(decision)
        self._dispatcher.broadcast(decision.message)
        if self.verbose:
            print(f"AutoFractal {decision.message}")

    def _check_arguments_for_preconditioned_sgd(self) -> None:
        if self.min_curvature is not None:
            raise ValueError(
                "`min_curvature` is for plain SGD; PreconditionedSGD changes the curvature. "
                f"Received: min_curvature={self.min_curvature}"
            )
        if self._given is not None:
            warnings.warn(
                "With PreconditionedSGD, AutoFractal measures on the training batches, not on "
                "the data it was given. `AutoFractal()` needs no data.",
                stacklevel=2,
            )

    def _state_to_pickle(self) -> dict[str, Any]:
        memory = self._memory
        is_waiting = memory.saved is not None
        return {
            "state": self.get_state() if is_waiting or memory.has_state else None,
            "decisions": [
                {**dataclasses.asdict(decision), "text": decision.message}
                for decision in self.decisions
            ],
            "passes": self.extra_passes,
            "counter": memory.pickled_at if is_waiting else memory.counter(),
        }

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        self.decisions = [
            Decision(**{**fields, "plan": Plan(**fields["plan"])}) for fields in state["decisions"]
        ]
        self._memory = Memory(
            passes=state["passes"], saved=state["state"], pickled_at=state.get("counter")
        )


def _require_plain_sgd(model: keras.Model) -> None:
    optimizer = optimizers.inner_optimizer(model)
    departure = optimizers.departure_from_plain_sgd(optimizer)
    if departure is None and optimizer.use_ema:
        departure = "SGD with use_ema=True"
    if departure is not None:
        raise ValueError(
            "AutoFractal needs `tf_fractal.PreconditionedSGD()` or plain "
            f"`keras.optimizers.SGD()`. Received: {departure}"
        )
    optimizers.require_settable_rate(model, "AutoFractal")
