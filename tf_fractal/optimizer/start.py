"""The first updates, which take the units of the data out of an untrained model.

An initialiser assumes inputs and targets of size one. Where the gradients show that they are far
from it, the first layer and the heads are refitted, and the optimizer begins afresh. On data that
needs none of this, it is over in a few updates.
"""

from keras import ops

from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import TINY, Pair, State, Tensor, Traits, inner, total, transposed

FIGURES = {"is_trained": 0, "is_raw": 0, "stage": 0, "stride": 0, "first_slope": 0}
FIGURES |= {"shrunk": 1, "target_size": 1, "is_far": 0}

RAW_INPUT = 4.0  # the size of an input above which a layer is refitted
TINY_TARGETS = 0.05  # of the first outputs; outputs that only point the wrong way shrink less
SHIFTING, DONE = 1, 4  # A head's stages: it shrinks, it shifts, and it closes in for two more.


@shared_trace
def refit(
    traits: Traits,
    state: State,
    last: State,
    gradient: Pair,
    weights: Pair,
    mixes: Tensor,
    clock: State,
) -> tuple[State, Pair]:
    """`last` has the inputs' "mean" and "unit" and the bias's "slope" from the update before."""
    new = {
        "is_trained": ops.cond(
            clock["tries"] > 0,
            lambda: state["is_trained"],
            lambda: ops.maximum(_looks_trained(traits, weights.kernel), clock["is_trained"]),
        )
    }
    # Raw columns make every later layer's inputs large too, so those are judged one update later.
    is_turn = ops.where(traits.is_first > 0, clock["tries"] < 1, clock["is_second_look"] > 0)
    squares = state["variance"] + state["mean"] * state["mean"]
    may_refit = state["has_bias"] * mixes * (1 - new["is_trained"]) * (1 - traits.is_head)
    is_large = may_refit * total(squares) > RAW_INPUT**2 * traits.inputs
    waits = ops.sign(clock["unit_updates"])
    new["is_raw"] = ops.where(is_turn & is_large, 1.0, state["is_raw"] * waits)
    standardised = _in_new_units(traits, state, last, weights)

    is_fresh_head = traits.is_head * mixes * (1 - new["is_trained"])
    is_head = is_fresh_head * (1 - waits)
    spread = ops.sqrt(total(squares * weights.kernel * weights.kernel) / traits.outputs)
    found, fitted = _fit_head(traits, state, last["slope"], gradient, weights, spread)
    for name, value in found.items():
        new[name] = ops.where(is_head > 0, value, float(FIGURES[name]))
    new["stage"] = new["stage"] + DONE * (1 - is_fresh_head)

    # A rate that has been turned far down must hold these moves back too.
    share = ops.minimum(10 * clock["multiplier"], 1.0)
    raw, head = share * new["is_raw"], share * is_head
    parts = zip(weights, standardised, fitted, strict=True)
    return new, Pair(*((1 - raw - head) * own + raw * a + head * b for own, a, b in parts))


def _looks_trained(traits: Traits, kernel: Tensor) -> Tensor:
    """A random matrix's top singular value is its entries' size times (√inputs + √outputs)."""
    margin = 1.03 + 1 / ops.minimum(traits.inputs, traits.outputs)
    random = ops.sqrt(total(kernel * kernel)) * (traits.inputs**-0.5 + traits.outputs**-0.5)
    kernel = kernel / (margin * random + TINY)
    across = transposed(kernel)
    vector = across[:, :, :1] + ops.mean(across, 2, keepdims=True)
    for products in (3, 4, 1):
        vector = vector / ops.sqrt(total(vector * vector) + TINY)
        for _ in range(products):
            vector = across @ (kernel @ vector)
    return ops.cast(total(vector * vector) > 1, kernel.dtype)


def _in_new_units(traits: Traits, state: State, last: State, weights: Pair) -> Pair:
    """Returns weights that do on inputs of the new means and units what these did on the last."""
    was_raw, least = state["is_raw"], traits.is_penalised  # A penalty is in the data's own units.
    unit = ops.where(was_raw > 0, ops.maximum(last["unit"], least), 1.0)
    kernel = weights.kernel * (unit / ops.maximum(state["unit"], least))
    shift = (
        was_raw * (transposed(last["mean"]) @ weights.kernel) - transposed(state["mean"]) @ kernel
    )
    return Pair(kernel, weights.bias + shift)


def _fit_head(
    traits: Traits, state: State, last_slope: Tensor, gradient: Pair, weights: Pair, spread: Tensor
) -> tuple[State, Pair]:
    """Shrinks outputs that dwarf the targets, and then shifts them to the targets' offset.

    "is_far" says that the change was so large that earlier gradients no longer count.
    """
    stage, size, shrunk = state["stage"], state["target_size"], state["shrunk"]

    # While the outputs are all of the error, the gradient falls as fast as they do.
    slope, is_first_stage = ops.sqrt(inner(gradient, gradient)), stage < SHIFTING
    first = ops.where(state["first_slope"] > 0, state["first_slope"], slope)
    shrinks = is_first_stage & (inner(gradient, weights) > 0) & (slope < 3 * shrunk * first)
    factor = ops.where(shrinks & (state["first_slope"] > 0), ops.maximum(0.98 * shrunk, 0.3), 1.0)
    is_tiny = shrinks & (shrunk * factor < TINY_TARGETS)

    # While the offset is all of the error, the bias's gradient stays the same. Then a secant.
    stride = state["stride"]
    ratio = total(gradient.bias * last_slope) / (total(last_slope * last_slope) + TINY)
    change = ops.abs(1 - ratio)
    searches = ops.equal(stage, SHIFTING) & (change < 0.2)
    closes = ~searches & (stage < DONE) & ((stage > SHIFTING) | (stride > 2 * size))
    secant = ops.where(closes, stride * ops.minimum(ops.abs(ratio) / (change + TINY), 1.0), 0.0)
    stride = ops.where(searches, ops.maximum(4 * stride, 0.05 * size), secant)
    direction = gradient.bias / ops.sqrt(
        total(gradient.bias * gradient.bias) / traits.outputs + TINY
    )

    following = ops.where(is_first_stage | closes, stage + 1, float(DONE))
    new = {
        "stage": ops.where(shrinks | searches, stage, following),
        "stride": stride,
        "first_slope": first,
        "shrunk": shrunk * factor,
        "target_size": ops.where(is_tiny, ops.minimum(size, 3 * factor * spread + TINY), size),
        "is_far": ops.cast(is_tiny | closes | (stride > size / 2), size.dtype),
    }
    return new, Pair(factor * weights.kernel, factor * weights.bias - stride * direction)
