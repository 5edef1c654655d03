"""The callback that trains with no learning rate to choose."""

import math
import warnings
from typing import Any

import keras

from tf_fractal import checks
from tf_fractal.callbacks.auto.landscape import ModelLandscape
from tf_fractal.callbacks.auto.tuner import Decision, Tuner
from tf_fractal.curvature.chunks import Chunks
from tf_fractal.hooks import optimizers
from tf_fractal.hooks.listener import Listener
from tf_fractal.hooks.records import Batch, Rate, Step, Update

_PRECISION = {"float32": 5e-7, "float64": 1e-15}


class AutoFractal(Listener):
    """Sets the rate of plain SGD at each update, from curvature measured between cycles.

    It checks each cycle's result, goes back after a bad one, and never ends a `fit` with a
    worse loss than it has accepted. The optimizer's own rate is ignored.

    Args:
        x: The training inputs, or a finite `tf.data.Dataset` of batches.
        y: The training targets.
        min_curvature: A known lower bound on the curvature, such as twice an L2 factor.
        sample_weight: The weights given to `fit`, if any.
        batch_size: The most examples that a measurement holds at once.
        seed: Fixes the measurements' samples, starting vectors and dropout masks.
        verbose: Print each decision.

    Attributes:
        decisions: For each checked cycle, its `outcome`, `plan`, `curvature`, `loss` and
            `message`.
    """

    sets_rate = True

    def __init__(
        self,
        x: Any,
        y: Any = None,
        *,
        min_curvature: float | None = None,
        sample_weight: Any = None,
        batch_size: int | None = None,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__()
        self._chunks = Chunks(x, y, sample_weight, batch_size=batch_size)
        self.min_curvature = min_curvature
        if min_curvature is not None:
            self.min_curvature = checks.positive("min_curvature", min_curvature)
        self.seed = checks.integer("seed", seed, 0)
        self.verbose = bool(verbose)
        self.decisions: list[Decision] = []
        self._landscape: ModelLandscape | None = None
        self._saved: dict[str, Any] | None = None

    @property
    def extra_passes(self) -> float:
        """The cost so far, in gradient passes over the data.

        A Hessian-vector product counts 2, a gradient 1 and a loss 0.5, each times the share of
        the data that it used.
        """
        return 0.0 if self._landscape is None else self._landscape.passes

    def get_state(self) -> dict[str, Any]:
        """Returns arrays and plain values from which `set_state` resumes in a new process."""
        if self._landscape is None or not self._started:
            raise ValueError("AutoFractal has no state before its first update.")
        return {
            "tuner": self._tuner.get_state(),
            "landscape": self._landscape.get_state(),
            "rate_factor": self._rate_factor,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Makes the next `fit` go on from `state`, in the middle of a cycle if need be."""
        self._saved, self._landscape = state, None

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        model = self.model
        optimizer = optimizers.inner_optimizer(model)
        departure = optimizers.departure_from_plain_sgd(optimizer)
        if departure or optimizer.use_ema:
            raise ValueError(
                "AutoFractal needs plain `keras.optimizers.SGD()`. "
                f"Received: {departure or 'SGD with use_ema=True'}"
            )
        optimizers.require_settable_rate(model, "AutoFractal")
        # A new optimizer means a new `compile`, and so perhaps a new loss or frozen layers.
        if self._landscape is None or optimizer is not self._optimizer:
            self._optimizer: keras.optimizers.Optimizer = optimizer
            self._landscape = ModelLandscape(model, self._chunks, self.seed)
            precision = _PRECISION[self._landscape.objective.dtype]
            self._tuner = Tuner(self._landscape, self.min_curvature, precision)
            self._started, self._rate_factor, self.decisions = False, 1.0, []
        self._is_summed = self._landscape.objective.is_summed
        self._accumulation = optimizers.accumulation_steps(optimizer)
        super().on_train_begin(logs)
        self._batches_per_epoch = (self.params or {}).get("steps")
        self._epoch = self._batches_seen = 0
        self._fitting = False

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._epoch = epoch
        self._batches_per_epoch = self._batches_per_epoch or self._batches_seen

    def before_step(self, batch: Batch | None, index: int) -> Rate:
        if not self._fitting:
            self._begin_fit()
        place = self._tuner.next_place(self._remaining_updates(index))
        # The monitor shows the multiplier of the rate 1/M, as it does for a schedule.
        scale = place.max_curvature
        place = place._replace(
            multiplier=place.multiplier * scale,
            largest_multiplier=place.largest_multiplier * scale,
            max_curvature=1.0,
        )
        self._batches_seen = index + 1
        return Rate(
            place, self._rate_factor / scale, not self._tuner.stuck, self._tuner.landscape.go_back
        )

    def after_step(self, step: Step) -> None:
        if step.planned is None:
            return
        if step.update is not None:
            self._log(self._tuner.observe(*self._as_whole_loss(step.update)))
        if self._remaining_updates(self._batches_seen) < 1:
            # So that the last validation and checkpoint see the weights that `fit` ends with.
            self._log(self._tuner.finish())

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        if not self._fitting:
            return
        self._log(self._tuner.finish())
        super().on_train_end(logs)
        if self._tuner.stuck:
            warnings.warn(
                "AutoFractal undid cycles whose loss was not finite at any rate. Check the "
                "batches given to `fit` for NaN and infinity.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _begin_fit(self) -> None:
        """Runs at the first batch, by when other callbacks have restored their checkpoints."""
        assert self._landscape is not None
        if self._saved is not None:
            self._landscape.set_state(self._saved["landscape"])
            self._tuner.set_state(self._saved["tuner"])
            self._rate_factor, self._saved = self._saved["rate_factor"], None
        elif self._started:
            self._tuner.restart()
        else:
            self._tuner.start()
        self._started = self._fitting = True

    def _remaining_updates(self, batch: int) -> float:
        params, batches = self.params or {}, self._batches_per_epoch
        if not batches or not params.get("epochs"):
            return math.inf
        # A custom loop that ends within an epoch says so in "total_steps".
        total = params.get("total_steps", params["epochs"] * batches)
        return (total - self._epoch * batches - batch) // self._accumulation

    def _as_whole_loss(self, update: Update) -> tuple[float, float | None]:
        """Returns the batch's loss on the scale of the whole loss, and the batch's size."""
        if update.examples < 0.1:
            return update.loss, None
        examples = update.examples
        if not self._is_summed:
            return update.loss, examples
        factor = self._chunks.count * self._accumulation / update.examples
        # A short last batch must not set the rate of the full one that follows it.
        self._rate_factor = factor if self._rate_factor == 1 else min(factor, self._rate_factor)
        return update.loss * factor, examples

    def _log(self, decision: Decision | None) -> None:
        if decision is not None:
            self.decisions.append(decision)
            self.announce(decision.message)
            if self.verbose:
                print(f"AutoFractal {decision.message}")
