"""Detects a run that has stopped learning because of a fault in the model.

A flat loss alone is no stall, since a converged or a slow run has one too. It is only a reason to
inspect the model. A stall is reported once three inspections in a row find a symptom, such as dead
units.

This is the pattern for a new detector:

- It takes only numbers, so it can be tested without a model. `Judge` feeds it, does any
  measuring that it asks for, and turns its answer into an `Event`.
- Its state is a dataclass of plain values, which `History` holds and saves. The fields' names are
  stored, so they must not change, and a new field needs a default.
- Its thresholds are named constants, relative to the run's own first loss where they can be.
"""

import dataclasses
from typing import NamedTuple

from tf_fractal.monitor.activations import ActivationStatistics, LayerStatistics

# Shares of a layer's units or outputs at which the layer is blamed.
_DEAD_SHARE = 0.9
_DEAD_SHARE_AFTER_BLOW_UP = 0.5
_SATURATED_SHARE = 0.9

# An output whose `variation` is below this is the same for every input.
_CONSTANT_VARIATION = 1e-3
# An output layer whose gradient's norm is above this can still learn.
_FAINT_GRADIENT = 1e-4

# Levels of `ActivationStatistics.skill`.
_GUESSING_SKILL = 0.05
_CLEAR_SKILL = 0.1
_CONVERGED_SKILL = 0.9

# Changes of the loss, as multiples of the first loss's size.
_FLAT_FALL = 0.02  # A smaller fall from one window to the next is flat.
_CLEAR_FALL = 0.1
_CLEAR_RISE = 0.5
_BLOW_UP_RISE = 10.0

_STRIKES_TO_REPORT = 3
# The pause between inspections doubles up to this many windows, and a clear rise divides it.
_MAX_PAUSE = 64
_PAUSE_DIVISOR = 8


class Symptom(NamedTuple):
    """Describes a fault that keeps a model from learning.

    Attributes:
        layer: The name of the layer to blame.
        text: The end of a message, which says what is wrong and what to try.
    """

    layer: str | None
    text: str


@dataclasses.dataclass
class StallFinder:
    """Follows the loss, says when to inspect the model, and judges what the inspection found.

    Call `record_loss` at each update and `should_inspect` at the end of each window of updates.
    If that returns True, measure the model and call `judge`.

    Attributes:
        first: The first loss, which sets the scale of the thresholds.
        peak: The highest loss.
        level: The typical loss of the last window.
        looked_at: The level at the last inspection.
        strikes: The number of inspections in a row that found a symptom.
        pause: The number of windows to leave between inspections.
        waited: The number of windows since the last inspection.
        reported: Whether a stall has been reported. Only one is.

    Examples:
        >>> layer = LayerStatistics("a", "a", dead=1.0, saturated=0.0, variation=0.0, gradient=0.0)
        >>> statistics = ActivationStatistics([layer], variation=0.0, skill=0.0)
        >>> finder = StallFinder()
        >>> for window in range(5):
        ...     finder.record_loss(2.3)
        ...     if finder.should_inspect(2.3):
        ...         stall = finder.judge(statistics)
        ...         print(window, stall and stall.text.split(".")[0])
        0 None
        1 None
        2 100% of the units of layer `a` are dead
    """

    first: float | None = None
    peak: float = 0.0
    level: float = 0.0
    looked_at: float = 0.0
    strikes: int = 0
    pause: int = 0
    waited: int = 0
    reported: bool = False

    @property
    def lasts(self) -> bool:
        """Whether the last inspection found a symptom, and the loss has not fallen since."""
        return self.strikes > 0 and self.level >= self.looked_at - _CLEAR_FALL * self._scale

    def record_loss(self, loss: float) -> None:
        """Records the loss of one update."""
        if self.first is None:
            self.first = loss
            self.peak = loss
            self.level = loss
            self.looked_at = loss
        elif loss > self.peak:
            self.peak = loss

    def should_inspect(self, level: float) -> bool:
        """Records the typical loss of a window, and returns whether to inspect the model now."""
        is_flat = level > self.level - _FLAT_FALL * self._scale
        has_risen = level > self.looked_at + _CLEAR_RISE * max(self._scale, abs(self.looked_at))
        self.level = level
        self.waited += 1
        if has_risen:  # The model may have been harmed since it was last found healthy.
            self.pause //= _PAUSE_DIVISOR
        if self.reported:
            return False
        return self.strikes > 0 or (is_flat and self.waited > self.pause)

    def judge(self, statistics: ActivationStatistics | None) -> Symptom | None:
        """Records an inspection, and returns the symptom once a stall is certain.

        Args:
            statistics: What the inspection measured, or None if the model could not be measured.
        """
        found = None if statistics is None else self._find_symptom(statistics)
        self.looked_at = self.level
        self.waited = 0
        if found is None:
            # Inspections cost time, so they grow rarer while they find nothing.
            self.strikes = 0
            self.pause = min(max(1, 2 * self.pause), _MAX_PAUSE)
            return None
        self.strikes += 1
        self.pause = 0
        self.reported = self.strikes >= _STRIKES_TO_REPORT
        return found if self.reported else None

    def _find_symptom(self, statistics: ActivationStatistics) -> Symptom | None:
        """Returns a symptom only if the model does badly enough for it to matter."""
        if self._is_guessing(statistics):
            found = find_symptom(statistics)
            if found is not None:
                return found
        if self._has_blown_up and not self._has_fallen and statistics.layers:
            # A few examples that wake a ruined layer can pass for skill.
            deadest = max(statistics.layers, key=lambda layer: layer.dead)
            if deadest.dead >= _DEAD_SHARE_AFTER_BLOW_UP:
                return _dead_units(deadest)
        if statistics.skill and statistics.skill < _CONVERGED_SKILL:
            return _find_cut_off_layer(statistics)
        return None

    def _is_guessing(self, statistics: ActivationStatistics) -> bool:
        """Whether the model does no better than one that ignores its inputs."""
        if statistics.skill is None:
            return statistics.variation < _CONSTANT_VARIATION and not self._has_fallen
        return statistics.skill < _GUESSING_SKILL

    @property
    def _first_loss(self) -> float:
        return self.first or 0.0

    @property
    def _scale(self) -> float:
        return abs(self._first_loss)

    @property
    def _has_fallen(self) -> bool:
        return self.level < self._first_loss - _CLEAR_FALL * self._scale

    @property
    def _has_blown_up(self) -> bool:
        return self.peak > self._first_loss + _BLOW_UP_RISE * self._scale


def has_skill(statistics: ActivationStatistics) -> bool:
    """Whether the model clearly does better than one that ignores its inputs."""
    return statistics.skill is not None and statistics.skill > _CLEAR_SKILL


def find_symptom(statistics: ActivationStatistics) -> Symptom | None:
    """Returns the first fault that would keep the model from learning, if it has one."""
    return (
        _find_dead_layer(statistics)
        or _find_saturated_layer(statistics)
        or _find_constant_layer(statistics)
        or _find_cut_off_layer(statistics)
    )


def _find_dead_layer(statistics: ActivationStatistics) -> Symptom | None:
    for layer in statistics.layers:
        if layer.dead >= _DEAD_SHARE:
            return _dead_units(layer)
    return None


def _find_saturated_layer(statistics: ActivationStatistics) -> Symptom | None:
    for layer in _suspect_layers(statistics):
        if layer.saturated >= _SATURATED_SHARE:
            return Symptom(
                layer.name,
                f"{layer.saturated:.0%} of the outputs of layer `{layer.path}` are saturated. "
                "Scale its inputs down, start it with smaller weights, or lower the learning rate.",
            )
    return None


def _find_constant_layer(statistics: ActivationStatistics) -> Symptom | None:
    """Blames the layer from which on the output no longer depends on the input."""
    culprit = None
    # The search runs backwards, since an early layer, such as a position embedding, may be
    # constant by design.
    for layer in reversed(_suspect_layers(statistics)):
        if layer.variation >= _CONSTANT_VARIATION:
            break
        culprit = layer
    if culprit is not None and statistics.variation < _CONSTANT_VARIATION:
        return Symptom(
            culprit.name,
            f"from layer `{culprit.path}` on, the output is the same for every input. Check that "
            "layer's initializer, activation and penalty, and the scale of the inputs.",
        )
    return None


def _find_cut_off_layer(statistics: ActivationStatistics) -> Symptom | None:
    for layer in statistics.layers:
        if layer.cut_off:
            return Symptom(
                layer.name,
                f"no gradient reaches layer `{layer.path}`. Look after it for `stop_gradient`, "
                "rounding, `argmax` or a cast to integers; if it is meant to be frozen, set "
                "`trainable=False`.",
            )
    return None


def _suspect_layers(statistics: ActivationStatistics) -> list[LayerStatistics]:
    """Returns the layers in which a saturated or a constant output is a fault.

    An output layer may be saturated because it is confident, or constant because it starts at
    zero. So the last trained layer, and what follows it, count only if it gets no gradient.
    """
    layers = statistics.layers
    for index in reversed(range(len(layers))):
        gradient = layers[index].gradient
        if gradient is not None:
            return layers[:index] if gradient > _FAINT_GRADIENT else layers
    return layers


def _dead_units(layer: LayerStatistics) -> Symptom:
    return Symptom(
        layer.name,
        f"{layer.dead:.0%} of the units of layer `{layer.path}` are dead. Start again at a lower "
        "learning rate, check its initializer, or use `leaky_relu`.",
    )
