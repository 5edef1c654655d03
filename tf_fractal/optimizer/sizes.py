"""How far each block's outputs move in one update, and how fast its weights shrink."""

from keras import ops

from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import TINY, Pair, State, Tensor, Traits, inner, total, transposed

FIGURES = {"size": 0, "agreement": 0, "slope": 0, "peak_slope": 0}

STEP_SHARE = 0.3  # of a block's size, that its outputs move at a rate of 1
HEAD_SIZE = 3.0
DEPTH_POWER = 0.2  # Hidden layers' moves add up, so each moves less in a deeper model.
TRAINED_SIZE, LEAST_HEAD = 0.3, 0.1  # of the block's own outputs
GROWTH, HEAD_GROWTH, EARLY_UPDATES = 0.0, 0.5, 64
LEAP = 3.0
FAINT_INPUT, FAINTEST = 0.6, 0.05
# The pull to zero: on every block, on rows that are rarely in use, and on data seen many times.
SHRINKAGE, TABLE_SHRINKAGE, REPEAT_SHRINKAGE = 0.1, 0.7, 0.5
# Below these shares of its peak, the heads' gradient shows little noise, and the first two fade.
FITTED, NOISY = 1e-3, 0.05
FEW_BATCHES, MANY_BATCHES = 100.0, 1000.0  # beyond which the last fades, and then all


@shared_trace
def adapt(
    traits: Traits, state: State, now: Pair, past: Pair, weights: Pair, mixes: Tensor, clock: State
) -> tuple[State, Tensor, Pair]:
    """Takes the standardised gradient and momentum. Also returns the pace, and shrunk weights.

    A size grows towards that of the block's outputs while successive gradients agree.
    """
    is_head, age = traits.is_head, clock["age"]
    goes_on = ops.cast(age > 2, age.dtype) * (1 - state["is_far"])
    own, earlier = inner(now, now), inner(past, past)
    agreement = inner(now, past) / (ops.sqrt(own) * ops.sqrt(earlier) + TINY)
    variance = state["variance"]
    spread = ops.sqrt(total(variance * weights.kernel * weights.kernel) / traits.outputs)
    size = goes_on * state["size"]

    # Full steps on faint inputs would swamp their signal, and kill the units that follow.
    is_raw = ops.maximum(traits.is_first, 1 - state["has_bias"])
    faint = ops.sqrt(total(variance) / traits.inputs) / FAINT_INPUT
    hidden = ops.clip(faint, ops.maximum(is_raw, FAINTEST), 1.0)
    hidden = ops.where(state["is_trained"] > 0, TRAINED_SIZE * spread, hidden)
    head = state["target_size"] * (1 - (1 - LEAST_HEAD) * clock["is_trained"])
    # Alone in the model, a head has only itself to blame for gradients that disagree.
    head = ops.maximum(head, LEAST_HEAD * spread) * 1e-6 ** (goes_on * clock["is_alone"])
    least = ops.where(is_head > 0, head, hidden)
    # At first, while its gradient stays as it was, a head's outputs may double at each update. So
    # targets in the millions are soon met.
    is_early = age <= EARLY_UPDATES
    is_short = is_early & (agreement > 0.5) & (own > 0.4 * earlier)
    leap = ops.where(is_short, LEAP * spread / clock["own_rate"], 0.7 * size)
    most = is_head * ops.maximum(state["target_size"], leap)
    growth = ops.where(is_head > 0, HEAD_GROWTH * (1 + ops.cast(is_early, age.dtype)), GROWTH)
    size = ops.minimum(size * ops.exp(growth * agreement), ops.maximum(most, spread))
    size = ops.maximum(size, least)
    pace = STEP_SHARE * size * ops.where(is_head > 0, HEAD_SIZE, clock["depth"] ** -DEPTH_POWER)

    recent = ops.maximum(1 / clock["samples"], 0.2)
    slope = state["slope"] + recent * (own - state["slope"])
    new = {
        "size": size,
        "agreement": state["agreement"] + recent * (goes_on * agreement - state["agreement"]),
        "slope": slope,
        "peak_slope": ops.maximum(goes_on * state["peak_slope"], slope),
    }

    # Steps that fit noise are undone by a steady pull to zero. It is strongest on little data, when
    # the heads' gradient has hardly fallen, and when this block's gradients do not agree.
    fall, batches = clock["fall"], clock["batches"]
    strength = SHRINKAGE * ops.where(fall > 0, ops.minimum(fall / FITTED, 1.0), 1.0)
    strength = strength + TABLE_SHRINKAGE * (1 - state["density"]) * ops.minimum(fall / NOISY, 1.0)
    strength = strength + REPEAT_SHRINKAGE * clock["repeats"] * ops.sign(fall) / (
        1 + batches / FEW_BATCHES
    )
    strength = strength / ops.sqrt(1 + batches / MANY_BATCHES)
    strength = strength * ops.clip(1 - 2 * new["agreement"], 0.0, 1.0)
    strength = strength * ops.clip(4 * HEAD_SIZE * size / (spread + TINY), 1 - is_head, 1.0)
    share = (
        strength
        * (1 - clock["is_alone"])
        * mixes
        * (1 - state["is_trained"])
        * (clock["gap"] * clock["rate"])
    )
    pull = weights.kernel * (ops.minimum(share, 0.5) * ops.sign(state["energy"]))
    return new, pace, Pair(weights.kernel - pull, weights.bias + transposed(state["mean"]) @ pull)
