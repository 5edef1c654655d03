"""Looks inside the model, to say why a fault came about. It needs the batches, and so the tap."""

import dataclasses
import math

import keras

from tf_fractal.curvature.layers import fixed_batch_size
from tf_fractal.fit.recent import RecentBatches
from tf_fractal.fit.records import Batch, Step, Update
from tf_fractal.fit.replay import Replay, ReplayError
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.workers import from_every_worker
from tf_fractal.monitor import stalls, vitals
from tf_fractal.monitor.detector import rate_advice
from tf_fractal.monitor.diagnosis import Diagnoser, Finding
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.runaway import Runaway
from tf_fractal.steps.cycles import Place

_SURVIVORS = 0.35  # the share of a layer's living units below which a blow-up has killed it


def is_sound(step: Step) -> bool:
    return step.finite and math.isfinite(step.loss)


class Examiner:
    """All workers must make the same calls, and they get the same answers."""

    def __init__(self, model: keras.Model) -> None:
        self.replay, self.recent = Replay(model), RecentBatches()
        self._strategy = model.distribute_strategy
        self._scales_loss = isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer)
        self._needs_whole_batch = fixed_batch_size(model) is not None
        self._diagnoser = Diagnoser(self.replay)
        self._runaway = Runaway(self.replay.trainable_parts, model.trainable_weights)

    def see(self, step: Step, calm: bool) -> None:
        if step.batch is not None and step.applied and is_sound(step):
            self.recent.add(step.batch)
        self._runaway.see(step.squares, calm)

    def batches(self, step: Step) -> list[Batch]:
        """Returns the latest sound batches, or else the step's own."""
        assert step.batch is not None
        return list(self.recent.batches) or [step.batch]

    def diagnose(self, step: Step) -> Finding | None:
        """Returns None for a sound step, and for an overflow that loss scaling will cure."""
        if is_sound(step) and (step.applied or not self._scales_loss):
            return None
        batches = self.recent.batches
        finding = self._diagnoser.diagnose(step, batches[-1] if batches else None)
        return None if is_sound(step) and (finding.overflow or not finding.cause) else finding

    def explain_divergence(self, event: Event, place: Place | None) -> Event:
        if (part := self._runaway.culprit()) is None:
            return event
        message = event.message.removesuffix(f" To fix it, {rate_advice(place)}.")
        message += (
            f" The weights of layer `{part.path}` ran away first. To fix it, {rate_advice(place)}."
        )
        return dataclasses.replace(event, message=message, layer=part.name)

    def vitals(self, weights: Snapshot | None = None) -> vitals.Vitals | None:
        """Returns those of the first worker whose rows can tell."""
        found = None
        if (examples := self.recent.sample(self._needs_whole_batch)) is not None:
            try:
                found = vitals.measure(self.replay, examples, weights)
            except ReplayError:
                found = None
        states = from_every_worker(self._strategy, found and dataclasses.asdict(found))
        return next((vitals.Vitals.from_state(state) for state in states if state), None)

    def is_alive(self, weights: Snapshot) -> bool:
        found = self.vitals(weights)
        return found is not None and stalls.symptom(found) is None

    def killed_since(self, weights: Snapshot, update: Update) -> Event | None:
        """Returns a stall if a layer has lost most of the units that were alive in `weights`."""
        now, then = self.vitals(), self.vitals(weights)
        for new, old in zip(now.layers, then.layers, strict=False) if now and then else ():
            if 1 - new.dead < _SURVIVORS * (1 - old.dead):
                message = (
                    f"The loss blew up before update {update.step}, and {new.dead:.0%} of the "
                    f"units of layer `{new.path}` are now dead."
                )
                return Event("stall", update.step, update.loss, message, layer=new.name)
        return None
