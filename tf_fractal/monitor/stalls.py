"""Decides, from the numbers alone, whether a run has stopped learning and should not have."""

import dataclasses
from typing import NamedTuple

from tf_fractal.monitor.activations import ActivationStatistics, LayerStatistics

_DEAD = _SATURATED = 0.9  # shares of a layer
_MAIMED = 0.5  # the dead share that is blamed after a blow-up
_CONSTANT = 1e-3  # in variation
_GUESSING, _CONVERGED = 0.05, 0.9  # in skill
_FAINT_GRADIENT = 1e-4
_PROGRESS, _NO_PROGRESS, _BLOW_UP = 0.02, 0.1, 10.0  # times the first loss
_STRIKES = 3
_LONGEST_PAUSE = 64  # windows


class Symptom(NamedTuple):
    layer: str | None
    text: str


def has_skill(vitals: ActivationStatistics) -> bool:
    """Whether the model clearly does better than one that ignores its inputs."""
    return vitals.skill is not None and vitals.skill > 2 * _GUESSING


def symptom(vitals: ActivationStatistics) -> Symptom | None:
    """Returns the first thing in the model that would keep it from learning."""
    weighted = [layer for layer in vitals.layers if layer.gradient is not None]
    head = weighted[-1] if weighted else None
    # A confident or a newly zeroed output layer is at fault only if it gets no gradient.
    spared = head is not None and (head.gradient or 0) > _FAINT_GRADIENT
    body = vitals.layers[: vitals.layers.index(head)] if head and spared else vitals.layers
    if dead := next((layer for layer in vitals.layers if layer.dead >= _DEAD), None):
        return _dead(dead)
    if layer := next((layer for layer in body if layer.saturated >= _SATURATED), None):
        return Symptom(
            layer.name,
            f"{layer.saturated:.0%} of the outputs of layer `{layer.path}` are saturated. Scale "
            "its inputs down, start it with smaller weights, or lower the learning rate.",
        )
    # Earlier layers, such as a position embedding, may be constant by design.
    varied = [index for index, layer in enumerate(body) if layer.variation >= _CONSTANT]
    flat = body[max(varied, default=-1) + 1 :]
    if flat and vitals.variation < _CONSTANT:
        layer = flat[0]
        return Symptom(
            layer.name,
            f"from layer `{layer.path}` on, the output is the same for every input. Check that "
            "layer's initializer, activation and penalty, and the scale of the inputs.",
        )
    return _cut_off(vitals)


@dataclasses.dataclass
class StallFinder:
    """A flat loss is only a reason to look, since a converged or a slow run has one too."""

    first: float | None = None
    peak: float = 0.0  # the highest loss
    level: float = 0.0  # the last window's
    looked_at: float = 0.0  # the level at the last look
    strikes: int = 0
    pause: int = 0  # windows between looks; it doubles while they find nothing
    waited: int = 0
    reported: bool = False

    @property
    def lasts(self) -> bool:
        """Whether the last look found a reason for a stall, and the loss has not fallen since."""
        return self.strikes > 0 and self.level >= self.looked_at - _NO_PROGRESS * self._scale

    def see(self, loss: float) -> None:
        if self.first is None:
            self.first = self.peak = self.level = self.looked_at = loss
        elif loss > self.peak:
            self.peak = loss

    def wants_look(self, level: float) -> bool:
        """Takes each window's usual loss."""
        earlier, self.level, self.waited = self.level, level, self.waited + 1
        if level > self.looked_at + 0.5 * max(self._scale, abs(self.looked_at)):
            self.pause //= 8
        is_flat = level > earlier - _PROGRESS * self._scale
        return not self.reported and (self.strikes > 0 or (is_flat and self.waited > self.pause))

    def judge(self, vitals: ActivationStatistics | None) -> Symptom | None:
        """Takes the look that was wanted, and returns the reason once a stall is certain."""
        found = None if vitals is None else self._find(vitals)
        self.looked_at, self.waited = self.level, 0
        if found is None:
            self.strikes, self.pause = 0, min(max(1, 2 * self.pause), _LONGEST_PAUSE)
            return None
        self.strikes, self.pause = self.strikes + 1, 0
        self.reported = self.strikes >= _STRIKES
        return found if self.reported else None

    @property
    def _scale(self) -> float:
        return abs(self.first or 0.0)

    @property
    def _has_fallen(self) -> bool:
        return self.level < (self.first or 0.0) - _NO_PROGRESS * self._scale

    def _is_guessing(self, vitals: ActivationStatistics) -> bool:
        if vitals.skill is None:
            return vitals.variation < _CONSTANT and not self._has_fallen
        return vitals.skill < _GUESSING

    def _find(self, vitals: ActivationStatistics) -> Symptom | None:
        if self._is_guessing(vitals) and (found := symptom(vitals)):
            return found
        # A few rows that wake a ruined layer can pass for skill.
        is_ruined = self.peak > (self.first or 0.0) + _BLOW_UP * self._scale
        deadest = max(vitals.layers, key=lambda layer: layer.dead, default=None)
        if is_ruined and not self._has_fallen and deadest and deadest.dead >= _MAIMED:
            return _dead(deadest)
        return _cut_off(vitals) if (vitals.skill or 1.0) < _CONVERGED else None


def _dead(layer: LayerStatistics) -> Symptom:
    return Symptom(
        layer.name,
        f"{layer.dead:.0%} of the units of layer `{layer.path}` are dead. Start again at a lower "
        "learning rate, check its initializer, or use `leaky_relu`.",
    )


def _cut_off(vitals: ActivationStatistics) -> Symptom | None:
    if (layer := next((layer for layer in vitals.layers if layer.cut_off), None)) is None:
        return None
    return Symptom(
        layer.name,
        f"no gradient reaches layer `{layer.path}`. Look after it for `stop_gradient`, rounding, "
        "`argmax` or a cast to integers; if it is meant to be frozen, set `trainable=False`.",
    )
