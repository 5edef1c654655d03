"""Answers the monitor's questions about the inside of the model, such as why a step failed."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence

import keras
import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.data.batch import Batch, as_float_array, joined
from tf_fractal.evaluation.backends import OPERAND_ERRORS
from tf_fractal.evaluation.replay import Replayer, ReplayError
from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import sync_state
from tf_fractal.model_layers import LayerNode, fixed_batch_size
from tf_fractal.monitor import activations, diagnosis, stalls
from tf_fractal.monitor.activations import ActivationStatistics
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.finding import Finding

# Activation statistics are measured on this many examples, drawn from this many recent batches.
_SAMPLE_SIZE = 128
_SAMPLE_BATCHES = 16

# The weights' norms are kept for this many steps from before the loss rose, and from after.
_STEPS_BEFORE_RISE = 4
_STEPS_AFTER_RISE = 512
# A layer has run away when its norm grows by the first factor; if none does, by the second.
_RUNAWAY_FACTORS = (2.0, 1.1)
# Growth is counted from at least this share of the layers' mean norm.
_MIN_RELATIVE_NORM = 0.1
_TINY_NORM = 1e-30


class Inspector:
    """Inspects the model during one `fit`.

    All workers must make the same calls, and they get the same answers.

    Attributes:
        replayer: The `Replayer` that runs the model for the inspections.
    """

    def __init__(self, dispatcher: Dispatcher, micro_batch_size: int | None) -> None:
        self._model = dispatcher.model
        self._workers = dispatcher.workers
        self._recent = dispatcher.recent
        self.replayer = Replayer(self._model, micro_batch_size)
        self._is_trusted = False
        # Each trainable weight's sum of squares, at each of some steps.
        self._before_rise = collections.deque[Sequence[float]](maxlen=_STEPS_BEFORE_RISE)
        self._after_rise: list[Sequence[float]] = []

    def record_norms(self, step: Step, calm: bool) -> None:
        """Records the weights' norms at a step. `calm` says that its loss was not high."""
        if calm:
            self._before_rise.append(step.squares)
            self._after_rise.clear()
        elif len(self._after_rise) < _STEPS_AFTER_RISE:
            self._after_rise.append(step.squares)

    def diagnose(self, step: Step) -> Finding | None:
        """Returns why a step failed, or None if it did not or if loss scaling will cure it."""
        if step.is_finite and step.applied:
            return None
        sync_state(self._model)
        good_batch = self._recent.latest[-1] if self._recent.latest else None
        has_custom_step = optimizers.has_custom_step(self._model)
        finding = diagnosis.diagnose(
            self.replayer, self._workers, step, good_batch, has_custom_step
        )
        if step.is_finite and (finding.overflow or not finding.cause):
            return None
        return finding

    def bad_targets(self, step: Step) -> Event | None:
        """Explains a negative loss, if it is a binary cross-entropy on targets beyond 0 and 1."""
        is_binary = list(map(_is_binary_cross_entropy, optimizers.loss_names(self._model)))
        if step.batch is None or not any(is_binary):
            return None
        own_extremes = _target_extremes(step.batch.shards, is_binary)
        extremes = list(itertools.chain(*self._workers.exchange(own_extremes)))
        if all(0 <= value <= 1 for value in extremes):
            return None
        message = (
            f"The loss is {step.loss:.4g} at update {step.number}, and a cross-entropy cannot be "
            f"negative. The targets range from {min(extremes):g} to {max(extremes):g}; scale them "
            "to 0–1."
        )
        return Event("divergence", step.number, step.loss, message, cause="targets")

    def first_to_run_away(self) -> LayerNode | None:
        """Returns the first layer to double in norm; failing that, to grow by a tenth."""
        nodes = self.replayer.trainable_nodes
        squares = np.array([*self._before_rise, *self._after_rise])
        if not squares.size or not nodes:
            return None
        norms = self._layer_norms(squares)
        # A layer that starts at zero has not run away by leaving it.
        min_norm = max(_MIN_RELATIVE_NORM * norms[0].mean(), _TINY_NORM)
        with np.errstate(invalid="ignore"):
            growth = np.nan_to_num(norms / np.maximum(norms[0], min_norm), nan=np.inf)
        for factor in _RUNAWAY_FACTORS:
            steps = np.flatnonzero(growth.max(1) >= factor)
            if steps.size:
                return nodes[growth[steps[0]].argmax()]
        return None

    def can_learn(self) -> bool:
        """Whether no fault keeps the model from learning. Once it shows skill, it is trusted."""
        if self._is_trusted:
            return True
        statistics = self.activation_statistics()
        if statistics is None or stalls.has_skill(statistics):
            self._is_trusted = True
            return True
        return stalls.find_symptom(statistics) is None

    def activation_statistics(self, weights: Snapshot | None = None) -> ActivationStatistics | None:
        """Measures the model on recent batches, at `weights` or else at its present ones.

        Returns:
            The statistics of the first worker that could measure them, or None if none could.
        """
        own_statistics = self._measure_locally(weights)
        own_state = None if own_statistics is None else dataclasses.asdict(own_statistics)
        for state in self._workers.exchange(own_state):
            if state is not None:
                return ActivationStatistics.from_state(state)
        return None

    def _measure_locally(self, weights: Snapshot | None) -> ActivationStatistics | None:
        sample = self._sample()
        if sample is None:
            return None
        sync_state(self._model)
        values = {} if weights is None else weights.by_id()
        try:
            return activations.measure(self.replayer, sample, values)
        except ReplayError:
            return None

    def _sample(self) -> Batch | None:
        """Returns enough examples to judge a layer by, from all over the recent batches."""
        batches = self._recent.sample(_SAMPLE_BATCHES)
        shards = [shard for batch in batches for shard in batch.shards if shard.size]
        if not shards:
            return None
        if fixed_batch_size(self._model) is not None:
            return shards[0]
        try:
            sample = joined(shards)
        except (*OPERAND_ERRORS, RuntimeError, TypeError, ValueError):
            sample = shards[0]  # The batches differ in shape.
        if sample.size > _SAMPLE_SIZE:  # The examples may be sorted by class, so draw at random.
            generator = np.random.default_rng(0)
            sample = sample.take(generator.choice(sample.size, _SAMPLE_SIZE, replace=False))
        return next(self.replayer.micro_batches(sample))

    def _layer_norms(self, squares: Floats) -> Floats:
        """Turns sums of squares, by step and weight, into norms by step and trainable layer."""
        weights = self._model.trainable_weights
        column_of = {id(weight): index for index, weight in enumerate(weights)}
        layer_squares = []
        for node in self.replayer.trainable_nodes:
            keys = map(id, node.trainable)
            columns = [column_of[key] for key in keys if key in column_of]
            layer_squares.append(squares[:, columns].sum(1))
        return np.sqrt(layer_squares).T


def _is_binary_cross_entropy(loss_name: str) -> bool:
    return loss_name == "bce" or re.match("binary.*crossentropy", loss_name) is not None


def _target_extremes(shards: list[Batch], is_wanted: list[bool]) -> list[float]:
    """Returns the least and the greatest target in each shard, for each output that is wanted."""
    extremes = []
    for shard in shards:
        # One loss may serve all outputs.
        for targets in itertools.compress(keras.tree.flatten(shard.y), itertools.cycle(is_wanted)):
            if shard.size and targets is not None:
                values = as_float_array(targets)
                extremes += [float(values.min()), float(values.max())]
    return extremes
