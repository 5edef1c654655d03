"""The rate for noisy, preconditioned gradients, and when to measure. It needs no model."""

import dataclasses
import math

RATE = 0.08
WARM_UP_SHARE, _WARM_UP = 0.05, (4, 64)
STEADY_UPDATES = 500  # after which the rate falls as one over the root of the updates
LOSS_POWER = 0.5  # The rate falls with this power of the training loss.
_LINEAR_SHARE, _FALL = 0.3, 0.7
WINDOW_GROWTH = 1.33
_LONGEST_WINDOW = 512
_ALLOWED_RISE, _RUINOUS_RISE = 0.3, 3.0
_RECOVERY = 1.25
_RIPPLE_UPDATES = 24


@dataclasses.dataclass
class Pacer:
    """The rate warms up, and then falls to reach zero at the end of the run, if that is known."""

    lifetime: int = 0  # updates in all runs
    updates: int = 0
    due: int = 0  # the update of the next measurement
    brake: float = 1.0
    ceiling: float = 1.0  # that the brake may ease back to
    window_total: float = 0.0
    window_updates: int = 0
    first_level: float = math.inf
    best_level: float = math.inf
    warm_level: float = 0.0
    is_linear: bool = False
    is_falling: bool = False  # The last window's loss was well below any before it.

    def begin_run(self) -> None:
        self.updates = self.due = self.window_updates = 0
        self.window_total, self.best_level, self.ceiling = 0.0, math.inf, 1.0

    def rate(self, remaining: float) -> float:
        remaining = max(remaining, 1)
        total = self.updates + remaining
        warm_up = min(max(WARM_UP_SHARE * total, _WARM_UP[0]), _WARM_UP[1])
        shape = min(1.0, (self.updates + 1) / warm_up)
        if total < math.inf:
            shape *= remaining / total
        if self.updates <= warm_up:
            self.warm_level = self.best_level
        # Steps of a set size would go on fitting noise after the gradient has all but vanished.
        if 0 < self.best_level < self.warm_level < math.inf:
            # A linear model's steps shrink with its gradient, so it can keep more of its rate.
            least = (1.0 if self.is_falling else _LINEAR_SHARE) if self.is_linear else 0.0
            shape *= max((self.best_level / self.warm_level) ** LOSS_POWER, least)
        return RATE * self.brake * shape / math.sqrt(1 + self.lifetime / STEADY_UPDATES)

    def observe(self, loss: float) -> None:
        self.lifetime, self.updates = self.lifetime + 1, self.updates + 1
        self.window_total, self.window_updates = self.window_total + loss, self.window_updates + 1

    def close_window(self) -> tuple[float, bool]:
        """Returns the mean loss since the last measurement, and whether it is suspect."""
        window = math.ceil((WINDOW_GROWTH - 1) * self.updates)
        self.due = self.updates + min(max(1, window), _LONGEST_WINDOW)
        level = self.window_total / self.window_updates if self.window_updates else math.nan
        self.window_total, self.window_updates = 0.0, 0
        is_high = level - self.best_level > abs(self.best_level)
        if self.best_level == math.inf:
            self.first_level = level
        elif self.updates < _RIPPLE_UPDATES:
            # Momentum overshoots after a steep first fall, and braking would leave the run there.
            is_high = is_high and level > self.first_level
        self.is_falling = level < _FALL * self.best_level
        self.best_level = min(self.best_level, level)
        return level, is_high

    def judge(self, loss: float, earlier: float) -> str:
        """Takes the losses of the present weights and of earlier ones, on the same new batch."""
        rise = (loss - earlier) / max(abs(earlier), 1e-30)
        if rise <= _ALLOWED_RISE:
            return "accepted"
        # Around a minimum, the rise goes with the square of the rate.
        self.brake *= (
            max(0.1, 0.8 * math.sqrt(_ALLOWED_RISE / rise)) if math.isfinite(rise) else 0.1
        )
        return "second_chance" if rise < _RUINOUS_RISE else "rejected"

    def ease(self) -> None:
        self.brake = min(self.ceiling, _RECOVERY * self.brake)

    def blow_up(self) -> None:
        self.brake = self.ceiling = self.brake / 2
