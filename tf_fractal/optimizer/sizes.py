"""How far each block's outputs move in one update, and how fast its weights shrink."""

from keras import ops

from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import TINY, Pair, State, Tensor, Traits, inner, total, transposed

FIGURES = {"size": 0, "agreement": 0, "slope": 0, "peak_slope": 0}

STEP_SHARE = 0.3  # of a block's size, that its outputs move at a rate of 1
HEAD_SIZE = 3.0
DEPTH_POWER = 0.2  # Hidden layers' moves add up, so each moves less in a deeper model.
TRAINED_SIZE, LEAST_HEAD = 0.3, 0.1  # of the block's own outputs
GROWTH, LEAP, EARLY_UPDATES = 0.5, 3.0, 64
FAINT_INPUT, FAINT_HEAD_INPUT, FAINTEST = 0.6, 0.15, 0.02
# The pull to zero: on every block, on rows that are rarely in use, and on data seen many times.
SHRINKAGE, TABLE_SHRINKAGE, REPEAT_SHRINKAGE = 0.1, 0.7, 3.5
# Below these shares of its peak, the heads' gradient shows little noise, and the first two fade.
FITTED, NOISY = 1e-3, 0.05
FEW_BATCHES, MANY_BATCHES = 100.0, 1000.0  # beyond which the last fades, and then all
SHALLOW = 3.0  # blocks; in a deeper model the last fades too, since it would starve the signal
SETTLING, LEAST_FLOOR = 0.3, 0.01  # Below this share of that peak, the floor falls too.


@shared_trace
def adapt(
    traits: Traits, state: State, now: Pair, past: Pair, weights: Pair, mixes: Tensor, clock: State
) -> tuple[State, Tensor, Pair]:
    """Takes the standardised gradient and momentum. Also returns the pace, and shrunk weights."""
    is_head, age = traits.is_head, clock["age"]
    goes_on = ops.cast(age > 2, age.dtype) * (1 - state["is_far"])
    slope, earlier = inner(now, now), inner(past, past)
    agreement = inner(now, past) / (ops.sqrt(slope) * ops.sqrt(earlier) + TINY)
    spread = ops.sqrt(total(state["variance"] * weights.kernel * weights.kernel) / traits.outputs)
    is_steep = (agreement > 0.5) & (slope > 0.25 * goes_on * state["peak_slope"])
    is_short = is_steep | ((agreement > 0.99) & (ops.abs(slope - earlier) < 0.02 * earlier))
    head = _head_size(state, goes_on, agreement, is_short, spread, clock)
    hidden = ops.where(
        state["is_trained"] > 0,
        TRAINED_SIZE * spread,
        ops.maximum(_loudness(traits, state, FAINT_INPUT), FAINTEST),
    )
    size = ops.where(is_head > 0, head, hidden)
    head_share = HEAD_SIZE * _loudness(traits, state, FAINT_HEAD_INPUT)
    pace = STEP_SHARE * size * ops.where(is_head > 0, head_share, clock["depth"] ** -DEPTH_POWER)

    recent = ops.maximum(1 / clock["samples"], 0.2)
    slope = state["slope"] + recent * (slope - state["slope"])
    new = {
        "size": size,
        "agreement": state["agreement"] + recent * (goes_on * agreement - state["agreement"]),
        "slope": slope,
        "peak_slope": ops.maximum(goes_on * state["peak_slope"], slope),
    }
    # The pull gives way to gradients that agree.
    strength = _shrinkage(traits, state, clock) * ops.clip(1 - 2 * new["agreement"], 0.0, mixes)
    share = ops.minimum(strength * (clock["gap"] * clock["rate"]), 0.5)
    pull = weights.kernel * (share * ops.sign(state["energy"]))
    return new, pace, Pair(weights.kernel - pull, weights.bias + transposed(state["mean"]) @ pull)


def floor(traits: Traits, fall: Tensor) -> Tensor:
    """Entries whose square is below this share of the block's sum are not scaled up.

    Amid noise it is their mean, since scaling up the weak ones would only fit that noise sooner.
    """
    entries = (traits.inputs + 1) * traits.outputs
    return ops.maximum(_noise(fall, SETTLING), LEAST_FLOOR) / entries


def _noise(fall: Tensor, full: float) -> Tensor:
    """From 0 to 1, which it reaches at a `fall` of `full`. A `fall` of zero is unknown."""
    return ops.where(fall > 0, ops.minimum(fall / full, 1.0), 1.0)


def _loudness(traits: Traits, state: State, faint: float) -> Tensor:
    """Full steps on faint inputs would swamp their signal, and blow up once the inputs grow."""
    is_exempt = ops.maximum(traits.is_first, 1 - state["has_bias"])
    return ops.clip(ops.sqrt(total(state["variance"]) / traits.inputs) / faint, is_exempt, 1.0)


def _head_size(
    state: State, goes_on: Tensor, agreement: Tensor, is_short: Tensor, spread: Tensor, clock: State
) -> Tensor:
    """It grows towards the `spread` of the head's outputs while successive gradients agree."""
    size, usual, is_early = (
        goes_on * state["size"],
        state["target_size"],
        clock["age"] <= EARLY_UPDATES,
    )
    least = ops.maximum(usual * (1 - (1 - LEAST_HEAD) * clock["is_trained"]), LEAST_HEAD * spread)
    # Alone in the model, a head has only itself to blame for gradients that disagree.
    least = least * 1e-6 ** (goes_on * clock["is_alone"])
    # At first, while its gradient stays near its peak or does not change, its outputs may double
    # at each update. So targets in the millions are soon met.
    leap = ops.where(is_early & is_short, LEAP * spread / clock["own_rate"], 0.7 * size)
    growth = GROWTH * (1 + ops.cast(is_early, size.dtype))
    most = ops.maximum(ops.maximum(usual, leap), spread)
    return ops.maximum(ops.minimum(size * ops.exp(growth * agreement), most), least)


def _shrinkage(traits: Traits, state: State, clock: State) -> Tensor:
    """A steady pull to zero undoes steps that only fitted noise."""
    fall, batches = clock["fall"], clock["batches"]
    rare = TABLE_SHRINKAGE * (1 - state["density"]) * ops.sign(fall)
    usual = SHRINKAGE * _noise(fall, FITTED) + rare * _noise(fall, NOISY)
    repeated = REPEAT_SHRINKAGE * clock["repeats"] * ops.sign(fall) / (1 + batches / FEW_BATCHES)
    repeated = repeated * (1 - traits.is_head) * ops.minimum(SHALLOW / clock["depth"], 1.0) ** 2
    # A linear model should reach its optimum. Under a norm, a pull only outruns the statistics.
    applies = (1 - clock["is_alone"]) * (1 - state["is_trained"]) * (1 - traits.is_normalised)
    return applies * clock["spare"] * (usual + repeated) / ops.sqrt(1 + batches / MANY_BATCHES)
