"""What a stack learns from one gradient. It runs at every update at first, and then rarely."""

import numpy as np
from keras import ops

from tf_fractal.optimizer import columns, factors, sizes, start
from tf_fractal.optimizer.backends import rarely_run
from tf_fractal.optimizer.blocks import TINY, Pair, Stack, State, Tensor, Traits, total

# Small values share an array, since each variable costs time at every update.
_PACKED = {
    "inputs": columns.INPUTS,
    "figures": {**columns.FIGURES, **factors.FIGURES, **sizes.FIGURES, **start.FIGURES, "set": 0},
}
# What a stack reports of its blocks. The largest value in the model counts.
REPORT = "was_set", "is_trained", "is_raw", "is_far", "is_searching", "fall"


def initial_state(stack: Stack) -> dict[str, np.ndarray]:
    count, inputs, outputs = stack.shape
    state = dict.fromkeys(("momentum", "average"), np.zeros(stack.shape))
    rows = "bias_momentum", "bias_average", "first_row", "last_slope"
    state |= dict.fromkeys(rows, np.zeros((count, 1, outputs)))
    state |= dict.fromkeys(("power", "pace"), np.zeros((count, 1, 1)))
    for name, height in (("inputs", inputs), ("figures", 1)):
        state[name] = np.stack(
            [np.full((count, height, 1), x, float) for x in _PACKED[name].values()]
        )
    state |= factors.initial_state(stack)
    if "input_axes" in state:
        state |= {"squares": np.zeros((count, inputs + 1, outputs)), "floor": state["pace"]}
    return state


def pair(state: State, name: str) -> Pair:
    return Pair(state[name], state[f"bias_{name}"])


def was_set(first_row: Tensor, kernel: Tensor) -> Tensor:
    """Whether the weights are other than the last update left them."""
    row = kernel[:, :1]
    return ~(total(ops.square(row - first_row)) <= 1e-10 * total(row * row) + TINY)


@rarely_run
def learn(
    packed_traits: Tensor, state: State, gradient: Pair, weights: Pair, clock: State
) -> tuple[State, Pair, Tensor]:
    """Returns the new state, the weights and the report. What is not finite teaches nothing."""
    is_sound = ops.isfinite(state["power"])
    names = [name for name in ("momentum", "bias_momentum", "power", "squares") if name in state]
    state = state | {name: ops.where(is_sound, state[name], 0.0) for name in names}
    for name, value in zip(("average", "bias_average"), weights, strict=True):
        state[name] = ops.where(is_sound, state[name], value)
    new, moved, report = _learn(
        Traits(*ops.unstack(packed_traits)), state, gradient, weights, clock
    )
    changed = {name: value for name, value in new.items() if value is not state[name]}
    checked = moved.kernel, *(new[name] for name in ("inputs", "figures", "pace", "output_moments"))
    changed, moved, report = ops.cond(
        ops.isfinite(sum(map(ops.sum, checked))),
        lambda: (changed, moved, report),
        lambda: ({name: state[name] for name in changed}, weights, ops.zeros_like(report)),
    )
    return state | changed, moved, report


def _learn(
    traits: Traits, packed: State, gradient: Pair, weights: Pair, clock: State
) -> tuple[State, Pair, Tensor]:
    own: State = {}
    for name, parts in _PACKED.items():
        own |= dict(zip(parts, ops.unstack(packed[name]), strict=True))
    state, samples, last = dict(packed), clock["samples"], dict(own)

    # A projection, such as a constraint's, is only right after a step that treats entries apart.
    is_set = ops.cast(was_set(state["first_row"], weights.kernel), samples.dtype) * ops.sign(
        clock["tries"]
    )
    own["set"] = 0.8 * own["set"] + 0.2 * is_set
    mixes = ops.where(own["set"] > 0.5, 0.0, 1 - traits.is_constrained)

    momentum = Pair(*(x * ops.sign(samples - 1) for x in pair(state, "momentum")))
    noise = factors.even_outputs(
        state, Pair(*(g - m for g, m in zip(gradient, momentum, strict=True)))
    )
    now, past = factors.standardise(state, gradient), factors.standardise(state, momentum)
    own |= columns.observe(own, noise, gradient, samples)
    state |= factors.observe(state, noise, now, own["level"], samples)

    def renewed() -> State:
        measured = columns.measure(traits, own, samples, mixes)
        return measured | factors.renew(
            traits, state | own | measured, samples, mixes, clock["is_alone"]
        )

    names = {*columns.MEASURED, *factors.RENEWED}
    kept = {name: value for name, value in (state | own).items() if name in names}
    for name, value in ops.cond(
        clock["renews"] > 0, lambda: kept | renewed(), lambda: kept
    ).items():
        (own if name in own else state)[name] = value

    before = {"mean": last["mean"], "unit": last["unit"], "slope": state["last_slope"]}
    found, weights = ops.cond(
        clock["is_starting"] > 0,
        lambda: start.refit(traits, own, before, gradient, weights, mixes, clock),
        lambda: ({name: own[name] for name in start.FIGURES} | {"is_far": 0 * mixes}, weights),
    )
    own |= found
    found, pace, weights = sizes.adapt(traits, own, now, past, weights, mixes, clock)
    own |= found

    state["pace"] = pace * ops.sqrt(traits.outputs / own["reach"])
    if "floor" in state:
        state["floor"] = sizes.floor(traits, clock["fall"])
    state |= {"first_row": weights.kernel[:, :1], "last_slope": gradient.bias}
    state |= {name: ops.stack([own[part] for part in parts]) for name, parts in _PACKED.items()}
    fall = traits.is_head * own["has_bias"] * own["slope"] / (own["peak_slope"] + TINY)
    report = (
        is_set,
        own["is_trained"],
        own["is_raw"],
        own["is_far"],
        start.DONE
        - own["stage"]
        + traits.is_head * ops.sign(ops.maximum(own["agreement"] - 0.5, 0.0)),
        fall,
    )
    return state, weights, ops.max(ops.stack(report), (1, 2, 3))
