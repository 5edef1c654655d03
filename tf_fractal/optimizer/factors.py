"""The two factors of a stack's step: one for the layer's inputs, and one for its outputs.

A factor is a power of a damped covariance. The inputs' is a whole matrix, a few leading directions
or only the units, by their width; the outputs' is a whole matrix or a diagonal. Where both are
whole, they are kept as axes, whose product with their own transpose is the factor. The names in a
stack's state say which it has.
"""

import numpy as np
from keras import ops

from tf_fractal.optimizer.blocks import (
    SKETCH_RANK,
    SKETCHED_INPUTS,
    TINY,
    WHOLE_INPUTS,
    WHOLE_OUTPUTS,
    Pair,
    Stack,
    State,
    Tensor,
    Traits,
    finite,
    inner,
    total,
    transposed,
)
from tf_fractal.optimizer.columns import MEMORY, fresh_share, mix

FIGURES = {"reach": 1}
RENEWED = {"reach", "centre", "scale", "input_factor", "input_moments", "directions", "gains"}
RENEWED |= {"output_factor", "output_gains", "input_axes", "output_axes"}

INPUT_POWER, OUTPUT_POWER = 0.6, 0.5  # 1 would divide by the whole covariance.
# Added to each direction's variance, in the inputs' units: a constant, and a part for each input.
DAMPING, WIDTH_DAMPING = 0.1, 0.005
LONE_DAMPING = 0.01  # of that, in a model of one block
UNSEEN_DAMPING = 2.0  # times the inputs for each number sampled of one
OUTPUT_DAMPING, OUTPUT_MEMORY = 0.003, 40.0


def initial_state(stack: Stack) -> dict[str, np.ndarray]:
    count, inputs, outputs = stack.shape
    state = {"centre": np.zeros((count, inputs, 1)), "scale": np.ones((count, inputs, 1))}
    form = "axes" if inputs <= WHOLE_INPUTS and outputs <= WHOLE_OUTPUTS else "factor"
    if inputs <= WHOLE_INPUTS:
        state["input_moments"] = np.zeros((count, inputs, inputs))
        state[f"input_{form}"] = state["input_moments"] + np.eye(inputs)
    elif inputs <= SKETCHED_INPUTS:
        drawn = np.random.default_rng(0).standard_normal((inputs, SKETCH_RANK))
        state["input_moments"] = np.zeros((count, inputs, SKETCH_RANK))
        state["directions"] = state["input_moments"] + np.linalg.qr(drawn)[0]
        state["gains"] = np.zeros((count, SKETCH_RANK, 1))
    if outputs <= WHOLE_OUTPUTS:
        state["output_moments"] = np.zeros((count, outputs, outputs))
        state[f"output_{form}"] = state["output_moments"] + np.eye(outputs)
    else:
        state["output_moments"] = np.zeros((count, 1, outputs))
        state["output_gains"] = state["output_moments"] + 1
    return state


def even_outputs(state: State, gradient: Pair) -> Pair:
    if "output_gains" in state:
        return Pair(*(x * state["output_gains"] for x in gradient))
    factor = _whole(state, "output")
    return Pair(*(x @ factor for x in gradient))


def standardise(state: State, gradient: Pair) -> Pair:
    """Returns the gradient that the layer would have on centred inputs of one size."""
    return Pair((gradient.kernel - state["centre"] * gradient.bias) * state["scale"], gradient.bias)


def decorrelate(state: State, standard: Pair) -> Pair:
    kernel = standard.kernel
    if _has_whole_inputs(state):
        kernel = _whole(state, "input") @ kernel
    elif "directions" in state:
        directions = state["directions"]
        kernel = kernel + directions @ (state["gains"] * (transposed(directions) @ kernel))
    return Pair(kernel, standard.bias)


def to_axes(state: State, standard: Pair) -> Tensor:
    """Returns one matrix, whose last row is the bias's."""
    rows = [transposed(state["input_axes"]) @ standard.kernel, standard.bias]
    return ops.concatenate(rows, 1) @ state["output_axes"]


def from_axes(state: State, step: Tensor) -> Pair:
    """The transpose of `to_axes`."""
    rows = step @ transposed(state["output_axes"])
    return Pair(state["input_axes"] @ rows[:, :-1], rows[:, -1:])


def to_weights(state: State, step: Pair, size: Tensor) -> Pair:
    """The transpose of `standardise`: the bias takes up the kernel's move at the mean input."""
    kernel = step.kernel * (state["scale"] * size)
    return Pair(kernel, step.bias * size - transposed(state["centre"]) @ kernel)


def observe(state: State, noise: Pair, standard: Pair, level: Tensor, samples: Tensor) -> State:
    """The inputs go by the noise, since a steady gradient has low rank and hides the rest."""
    white = decorrelate(state, standard)
    if "output_gains" not in state:
        sample = transposed(standard.kernel) @ white.kernel + transposed(standard.bias) * white.bias
    else:
        sample = ops.sum(standard.kernel * white.kernel, 1, keepdims=True)
        sample = sample + standard.bias * white.bias
    old, share = state["output_moments"], fresh_share(samples, OUTPUT_MEMORY)
    new = {"output_moments": mix(old, sample / (inner(standard, white) + TINY), share)}
    if _has_whole_inputs(state):
        sample = noise.kernel @ transposed(noise.kernel) / (level + TINY)
    elif "directions" in state:
        kernel = standardise(state, noise).kernel
        sample = (
            kernel @ (transposed(kernel) @ state["directions"]) / (total(kernel * kernel) + TINY)
        )
    else:
        return new
    old = state["input_moments"]
    return new | {"input_moments": mix(old, sample, fresh_share(samples) * ops.sign(level))}


def renew(traits: Traits, state: State, samples: Tensor, mixes: Tensor, is_alone: Tensor) -> State:
    """Under a constraint both factors are diagonal; wherever `mixes` is 0, that of the inputs."""
    new = _input_factor(traits, state, samples, mixes, is_alone)
    moments = state["output_moments"] * traits.outputs
    damping = OUTPUT_DAMPING + traits.outputs / (traits.inputs * samples * samples)
    if "output_gains" in state:
        return new | {"output_gains": (ops.abs(moments) + damping) ** -OUTPUT_POWER}
    identity = _identity(moments[:, :, :1])
    values, vectors = ops.eigh(
        finite(moments * ops.maximum(identity, 1 - traits.is_constrained) + damping * identity)
    )
    gains = ops.maximum(values[..., None], damping) ** -OUTPUT_POWER
    return new | _kept(state, "output", vectors, gains)


def _input_factor(
    traits: Traits, state: State, samples: Tensor, mixes: Tensor, is_alone: Tensor
) -> State:
    """`reach` is how far the outputs move, squared, for each unit of a step's power."""
    inputs, unit = traits.inputs, state["unit"]
    unseen = UNSEEN_DAMPING / (traits.outputs * ops.minimum(samples, MEMORY))
    damping, variance = (
        DAMPING + inputs * (WIDTH_DAMPING + unseen),
        state["variance"] / (unit * unit),
    )
    new = {"centre": state["mean"]}
    if _has_whole_inputs(state):
        # A linear model's optimum lies along its weak directions too, once samples can show them.
        trust = is_alone * mixes * ops.clip(samples * traits.outputs / inputs - 1, 0.0, 1.0)
        damping = damping * LONE_DAMPING**trust
        identity, shift = _identity(unit), state["mean"] / unit
        moments = state["input_moments"] / state["one"] / unit / transposed(unit)
        moments = (moments - shift * transposed(shift)) * ((1 - identity) * mixes)
        values, vectors = ops.eigh(finite(moments + identity * (variance + damping)))
        values = ops.maximum(values[..., None], damping)
        gains = values**-INPUT_POWER
        new |= _kept(state, "input", vectors, gains) | {"scale": 1 / unit}
        white = (values - damping) * gains
        moved, power = total(white * white), total(white)
    else:
        rest = total(variance)
        least, moved, power = rest / inputs, 0.0, 0.0
        if "directions" in state:
            image = state["input_moments"] + 1e-6 * state["directions"]
            directions = ops.qr(image)[0]
            shares = ops.abs(ops.sum(directions * image, 1, keepdims=True))
            values = transposed(shares) * (rest * mixes)
            least, rest = ops.min(values, 1, keepdims=True), ops.maximum(rest - total(values), 0.0)
            gains = ((values + damping) / (least + damping)) ** -INPUT_POWER
            new |= {
                "directions": directions,
                "input_moments": directions * shares,
                "gains": gains - 1,
            }
            white = values * (values + damping) ** -INPUT_POWER
            moved, power = total(white * white), total(white)
        # Every direction that is left out varies less than the least of those kept.
        gain = (least + damping) ** -INPUT_POWER
        new["scale"] = ops.sqrt(gain) / unit
        moved, power = moved + (rest * gain) ** 2 / inputs, power + rest * gain
    reach = (moved + state["has_bias"]) / (power + state["has_bias"] + TINY)
    return new | {"reach": ops.maximum(reach, 0.1)}


def _has_whole_inputs(state: State) -> bool:
    return "input_factor" in state or "input_axes" in state


def _whole(state: State, side: str) -> Tensor:
    axes = state.get(f"{side}_axes")
    return state[f"{side}_factor"] if axes is None else axes @ transposed(axes)


def _kept(state: State, side: str, vectors: Tensor, gains: Tensor) -> State:
    if f"{side}_axes" in state:
        return {f"{side}_axes": vectors * transposed(ops.sqrt(gains))}
    return {f"{side}_factor": vectors @ (gains * transposed(vectors))}


def _identity(column: Tensor) -> Tensor:
    places = ops.cumsum(ops.ones_like(column), 1)
    return ops.cast(ops.equal(places, transposed(places)), column.dtype)
