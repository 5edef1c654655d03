"""Finds harm that falls short of divergence, but that a recovery can undo.

A rate that is too high may kill a layer's units in a brief blow-up, or slowly undo the run's
progress. Neither is a reason to stop a run, so only `on_divergence="recover"` looks for them.
"""

from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import Step, Update
from tf_fractal.monitor.baseline import Baseline
from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.lost_progress import LostProgress
from tf_fractal.steps.cycles import Place

_BLOW_UP_RISE = 2.0  # After a loss has risen so far, the dead units are counted.
_UNHARMED_RISE = -0.5  # They are not, if the window's loss is this far below the first.
_SURVIVING_SHARE = 0.35  # A layer that keeps less of its living units has been killed.


class SetbackFinder:
    """Compares the present weights with the checkpoint's, when the losses hint at harm.

    Args:
        inspector: Counts the dead units.
        checkpoint: The last healthy state.
    """

    def __init__(self, inspector: Inspector, checkpoint: Checkpoint) -> None:
        self._inspector = inspector
        self._checkpoint = checkpoint
        self._lost_progress = LostProgress()
        self._has_blown_up = False  # in the present window

    def observe(
        self, step: Step, place: Place | None, level: float | None, detector: Detector
    ) -> Event | None:
        """Takes each step, and returns a fault if it finds one.

        Args:
            step: A step in which no other fault was found.
            place: Its place in the cycle, if the rate has one.
            level: The typical loss of the window that the step ends, if it ends one.
            detector: The detector that has seen the step.
        """
        baseline = detector.baseline
        if step.update is None or baseline is None:
            return None
        if baseline.rise(step.update.loss) > _BLOW_UP_RISE:
            self._has_blown_up = True
        if level is None or detector.is_adversarial:  # Adversarial losses need not fall.
            return None

        may_have_killed = self._has_blown_up and baseline.rise(level) > _UNHARMED_RISE
        self._has_blown_up = False
        if may_have_killed:
            fault = self._check_killed_layer(step)
            if fault is not None:
                return fault
        return self._check_lost_progress(step, step.update, place, level, baseline)

    def _check_killed_layer(self, step: Step) -> Event | None:
        """Returns a stall if a layer has lost most of the checkpoint's living units."""
        present = self._inspector.activation_statistics()
        saved = self._inspector.activation_statistics(self._checkpoint.state)
        if present is None or saved is None:
            return None
        for layer, saved_layer in zip(present.layers, saved.layers, strict=False):
            if 1 - layer.dead < _SURVIVING_SHARE * (1 - saved_layer.dead):
                message = (
                    f"The loss blew up before update {step.number}, and {layer.dead:.0%} of the "
                    f"units of layer `{layer.path}` are now dead."
                )
                return Event("stall", step.number, step.loss, message, layer=layer.name)
        return None

    def _check_lost_progress(
        self, step: Step, update: Update, place: Place | None, level: float, baseline: Baseline
    ) -> Event | None:
        """Returns a divergence if the loss has crept back up, and the weights are to blame."""
        base_rate = update.rate if place is None else update.rate / place.multiplier
        margin = self._lost_progress.observe(level, base_rate, baseline)
        if margin is None:
            return None
        if not self._checkpoint.compare().is_worse(margin / 2):
            self._lost_progress.accept_harder_data(level)
            return None
        message = (
            f"The loss had fallen to {self._lost_progress.best:.4g} and is back at {level:.4g} at "
            f"update {step.number}, where earlier weights do better on the same batches."
        )
        return Event("divergence", step.number, update.loss, message)
