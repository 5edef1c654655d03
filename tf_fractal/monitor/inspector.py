"""Looks inside the model, to say why a fault came about."""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Sequence

import keras
import numpy as np

from tf_fractal.data.batch import Batch, joined
from tf_fractal.evaluation.replay import BAD_OPERANDS, Forward, ForwardError, as_array, pieces
from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.model_layers import LayerNode, fixed_batch_size
from tf_fractal.monitor import activations, diagnosis, stalls
from tf_fractal.monitor.events import Event

_SAMPLE_BATCHES = 16
_SAMPLE_ROWS = 128
_LEAD, _LONGEST = 4, 512  # updates whose norms are kept from before the loss rose, and after


class Inspector:
    """All workers must make the same calls, and they get the same answers."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._model = dispatcher.model
        self._workers = dispatcher.workers
        self._recent = dispatcher.recent
        self.forward = Forward(self._model)
        self._is_trusted = False
        self._calm: collections.deque[Sequence[float]] = collections.deque(maxlen=_LEAD)
        self._troubled: list[Sequence[float]] = []

    def see(self, step: Step, calm: bool) -> None:
        if calm:
            self._calm.append(step.squares)
            self._troubled.clear()
        elif len(self._troubled) < _LONGEST:
            self._troubled.append(step.squares)

    def diagnose(self, step: Step) -> diagnosis.Finding | None:
        """Returns None for a sound step, and for an overflow that loss scaling will cure."""
        if step.is_finite and step.applied:
            return None
        sound = self._recent.latest[-1] if self._recent.latest else None
        is_custom = optimizers.has_custom_step(self._model)
        finding = diagnosis.diagnose(self.forward, self._workers, step, sound, is_custom)
        return None if step.is_finite and (finding.overflow or not finding.cause) else finding

    def bad_targets(self, step: Step) -> Event | None:
        """Explains a negative loss, if it is a binary cross-entropy on targets beyond 0 and 1."""
        names = optimizers.loss_names(self._model)
        is_binary = [
            name == "bce" or bool(re.match("binary.*crossentropy", name)) for name in names
        ]
        if step.batch is None or not any(is_binary):
            return None
        targets = [
            as_array(y)
            for share in step.batch.shards
            if share.size
            for y, is_chosen in zip(keras.tree.flatten(share.y), itertools.cycle(is_binary))
            if is_chosen and y is not None
        ]
        own = [float(end) for y in targets for end in (y.min(), y.max())]
        ends = [end for each in self._workers.exchange(own) for end in each]
        if all(0 <= end <= 1 for end in ends):
            return None
        message = (
            f"The loss is {step.loss:.4g} at update {step.number}, and a cross-entropy cannot be "
            f"negative. The targets range from {min(ends):g} to {max(ends):g}; scale them to 0–1."
        )
        return Event("divergence", step.number, step.loss, message, cause="targets")

    def first_to_run_away(self) -> LayerNode | None:
        """Returns the first layer to double in norm; failing that, to grow by a tenth."""
        parts, squares = self.forward.trainable_nodes, np.array([*self._calm, *self._troubled])
        if not squares.size or not parts:
            return None
        position = {id(weight): at for at, weight in enumerate(self._model.trainable_weights)}
        columns = [[position[id(w)] for w in p.trainable if id(w) in position] for p in parts]
        norms = np.sqrt([squares[:, each].sum(1) for each in columns]).T
        # A layer that starts at zero has not run away by leaving it.
        start = np.maximum(norms[0], max(0.1 * norms[0].mean(), 1e-30))
        with np.errstate(invalid="ignore"):
            growth = np.nan_to_num(norms / start, nan=np.inf)
        for factor in (2.0, 1.1):
            if (grown := np.flatnonzero(growth.max(1) >= factor)).size:
                return parts[growth[grown[0]].argmax()]
        return None

    def can_learn(self) -> bool:
        """Whether nothing in the model keeps it from learning. Once it has skill, it is trusted."""
        if self._is_trusted:
            return True
        found = self.activation_statistics()
        self._is_trusted = found is None or stalls.has_skill(found)
        return found is None or self._is_trusted or stalls.symptom(found) is None

    def activation_statistics(
        self, weights: Snapshot | None = None
    ) -> activations.ActivationStatistics | None:
        """Returns those of the first worker whose rows can tell."""
        found = None
        if (sample := self._sample()) is not None:
            with contextlib.suppress(ForwardError):
                found = activations.measure(self.forward, sample, weights)
        states = self._workers.exchange(found and dataclasses.asdict(found))
        return next(
            (activations.ActivationStatistics.from_state(state) for state in states if state), None
        )

    def _sample(self) -> Batch | None:
        """Returns enough rows to judge a layer by, from all over the recent batches."""
        batches = self._recent.sample(_SAMPLE_BATCHES)
        shards = [share for batch in batches for share in batch.shards if share.size]
        if not shards or fixed_batch_size(self._model) is not None:
            return shards[0] if shards else None
        try:
            sample = joined(shards)
        except (*BAD_OPERANDS, RuntimeError, TypeError, ValueError):
            sample = shards[0]  # The batches differ in shape.
        if sample.size > _SAMPLE_ROWS:  # From all over the batch, which may be sorted by class
            sample = sample.take(np.random.default_rng(0).choice(sample.size, _SAMPLE_ROWS, False))
        return next(pieces(sample))
