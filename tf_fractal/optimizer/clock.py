"""What all of a model's blocks share: the rate, when to learn, and how far the start has come."""

import numpy as np
from keras import ops

from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import TINY, State, Tensor

RATE = 0.06
STEADY_UPDATES, PLANNED_STEADY_UPDATES = 50.0, 500.0  # before the rate falls as 1/√updates
WARM_UP, WARM_UP_SHARE, PLANNED_WARM_UP = 10.0, 0.05, (4.0, 64.0)
SHORT_RUN, SHORT_POWER = 400.0, 1 / 3
MOMENTUM, POWER_DECAY = 0.9, 0.95
LONE_MOMENTUM = 0.5  # Whitening leaves one layer alone little to gain from more.
# The gaps between samples and between new factors: a share of the updates so far, and a limit.
SAMPLING, RENEWAL = (1 / 12, 16.0), (1 / 2, 128.0)
AVERAGED_SHARE = 1 / 7  # of the updates so far, that the final weights are an average of
LONGEST_AVERAGE = 50.0  # updates. Weights drift, and the mean of a curved path lies off it.
FIRST_EPOCHS, FIRST_UPDATES, HIGH_LOSS = 2.0, 200.0, 0.5
WEIGHTS_PER_ROW = 10.0  # at which `spare` is a half
UNIT_UPDATES, LONGEST_START = 12.0, 64.0


def initial_state() -> dict[str, np.ndarray]:
    """`age` counts the updates since the optimizer last began afresh.

    `fall` is the heads' squared gradient over its peak. `spare` nears 1 in a model with weights
    enough to learn its rows by heart, and 0 in one with far too few.
    """
    told = "planned", "remaining", "epoch", "epochs", "first_loss", "repeats", "is_held"
    found = "samples", "tries", "unit_updates", "is_trained", "averaged", "fall"
    state = dict.fromkeys((*told, *found), np.zeros(()))
    state |= dict.fromkeys(("brake", "spare", "is_starting"), np.ones(()))
    return state | {"age": np.zeros((), "int32")}


@shared_trace
def read(state: State, multiplier: Tensor, powers: Tensor, depth: Tensor) -> State:
    """Describes the coming update. `powers` is not finite if the last one spoilt the momentum."""
    count, is_on = state["age"] + 1, 1 - state["is_held"]
    age = ops.cast(count, multiplier.dtype)
    own_rate, gap = _own_rate(state, age), _gap(age * (1 - state["is_starting"]), *SAMPLING)
    momentum = LONE_MOMENTUM + (MOMENTUM - LONE_MOMENTUM) * ops.sign(depth - 1)
    is_due = ops.equal(count % ops.cast(gap + 0.5, "int32"), 0) | ~ops.isfinite(powers)
    return {
        "age": age,
        "gap": gap,
        "own_rate": own_rate,
        "multiplier": multiplier,
        "rate": own_rate * multiplier * state["brake"] * is_on,
        "learns": is_on * ops.cast(is_due, age.dtype),
        # A held update moves nothing, and leaves the gradient itself as the momentum.
        "fresh": ops.maximum(ops.maximum(1 / age, 1 - momentum), state["is_held"]),
        "fresh_power": ops.maximum(1 / age, 1 - POWER_DECAY),
        "averaging": 1 / ops.clip(AVERAGED_SHARE * state["averaged"], 1.0, LONGEST_AVERAGE),
    }


@shared_trace
def for_learning(state: State, now: State, depth: Tensor) -> State:
    age, tries = now["age"], state["tries"]
    renews = ops.equal((state["age"] + 1) % ops.cast(_gap(age, *RENEWAL) + 0.5, "int32"), 0)
    given = {name: now[name] for name in ("age", "gap", "own_rate", "rate", "multiplier")}
    kept = "tries", "unit_updates", "is_trained", "is_starting", "fall", "spare"
    given |= {name: state[name] for name in kept}
    return given | {
        "samples": state["samples"] + 1,
        "renews": ops.cast(renews, age.dtype),
        "is_second_look": ops.cast(ops.equal(tries, 1) & (state["unit_updates"] < 1), age.dtype),
        "repeats": state["repeats"] * ops.minimum(age / FIRST_UPDATES, 1.0),
        # The different batches seen so far.
        "batches": ops.where(state["epoch"] > 0, ops.minimum(age, state["epoch"]), age),
        "depth": depth * now["learns"],
        "is_alone": ops.cast(depth < 2, age.dtype) * now["learns"],
    }


@shared_trace
def after_learning(state: State, report: State) -> State:
    """Training waits at its first, smallest rate while a layer is refitted to raw inputs."""
    waited, tries = state["unit_updates"], state["tries"] + 1
    left = ops.where(waited > 0, waited - 1, UNIT_UPDATES * report["is_raw"] * state["is_starting"])
    restarts = ops.equal(waited, 1) | (report["is_far"] > 0)
    is_young = restarts | (left > 0)
    goes_on = (is_young | (report["is_searching"] > 0) | (tries < 6)) & (tries < LONGEST_START)
    return state | {
        "samples": ops.where(restarts, 0.0, state["samples"] + 1),
        "tries": tries,
        "unit_updates": left,
        "is_starting": state["is_starting"] * ops.cast(goes_on, tries.dtype),
        "is_trained": ops.maximum(state["is_trained"], report["is_trained"]),
        "fall": report["fall"],
        "age": ops.where(is_young, -1, state["age"]),
        "averaged": ops.where(is_young | (report["was_set"] > 0), 0.0, state["averaged"]),
    }


def repeats(epochs: float, first_loss: float, loss: float) -> float:
    """From 0 to 1: how far training has come to passes over data of which only noise is left."""
    is_high = min(max(loss, 0.0) / (HIGH_LOSS * first_loss + TINY), 1.0) ** 2
    return min((epochs - 1) / FIRST_EPOCHS, 1.0) * is_high


def advance(state: State) -> State:
    is_on = 1 - state["is_held"]
    return state | {
        "age": state["age"] + ops.cast(is_on, "int32"),
        "remaining": state["remaining"] - 1,
        "averaged": is_on * (state["averaged"] + 1),
        "is_held": 0 * is_on,
    }


def _own_rate(state: State, age: Tensor) -> Tensor:
    """Warms up and falls as 1/√updates. If the run's end is known, it also falls to zero there."""
    remaining, planned = state["remaining"], ops.maximum(state["planned"], 1.0)
    warm_up = ops.clip(WARM_UP_SHARE * planned, *PLANNED_WARM_UP)
    to_end = ops.minimum(ops.minimum(age, planned - remaining + 1) / warm_up, 1.0)
    to_end = to_end * remaining / planned / ops.sqrt(1 + age / PLANNED_STEADY_UPDATES)
    to_end = to_end * ops.clip(SHORT_RUN / planned, 1.0, 8.0) ** SHORT_POWER
    endless = ops.minimum(age / WARM_UP, 1.0) / ops.sqrt(1 + age / STEADY_UPDATES)
    return RATE * ops.where(remaining > 0, to_end, endless)


def _gap(age: Tensor, share: float, longest: float) -> Tensor:
    """Rounds down to a power of two. The margin keeps rounding from deciding it."""
    return 2 ** ops.floor(ops.log2(ops.clip(share * age, 1.0, longest)) + 1e-3)
