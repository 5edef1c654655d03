"""The mean and the unit of each of a layer's inputs, from its gradients alone.

A kernel's gradient is a sum of inputs times errors, and its bias's is that of an input which is
always 1. So the noise of one against the other shows the inputs, though no data is read.
"""

from keras import ops

from tf_fractal.optimizer.backends import shared_trace
from tf_fractal.optimizer.blocks import (
    TINY,
    WHOLE_INPUTS,
    Pair,
    State,
    Tensor,
    Traits,
    total,
    transposed,
)

# What it keeps for each input, and for each block, with the first values.
INPUTS = {
    "energy": 0,
    "presence": 0,
    "variety": 0,
    "last": 0,
    "cross": 0,
    "mean": 0,
    "variance": 0,
    "unit": 1,
}
FIGURES = {"bias_energy": 0, "level": 0, "density": 0, "one": 1, "has_bias": 1}
MEASURED = "mean", "variance", "unit", "one", "has_bias"

PENALISED_UNIT, RESCALED_UNIT = 0.3, 2.0
MEMORY = 100.0  # samples
TRUSTED_SAMPLES = 6.0  # after which an input has a unit of its own
# With no bias to compare with, each input in use counts as 1, within these limits on their sum.
TOTAL_ENERGY = (32.0, 1024.0)
# A bias with a smaller share than these of an input's energy has only rounding for a gradient.
_SAME = 3e-3  # allows for the rounding of half precision
_SILENT_FIRST, _SILENT = 1e-11, 1e-3


def fresh_share(samples: Tensor, memory: float = MEMORY) -> Tensor:
    """The weight of sample number `samples` in a running mean. The first replaces all before it."""
    return 2 / (ops.minimum(samples, memory - 1) + 1)


def mix(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """Unlike old + share · (new − old), it keeps a new value that is far below the old."""
    return (1 - share) * old + share * new


@shared_trace
def observe(state: State, noise: Pair, gradient: Pair, samples: Tensor) -> State:
    """Samples are divided by their `level`, so that old ones do not outweigh a falling loss's."""
    energy, old = ops.sum(noise.kernel * noise.kernel, 2, keepdims=True), state["energy"]
    weights = 1 / (old + state["one"] * state["unit"] * state["unit"] + TINY)
    known = total(old * weights) * ops.sign(samples - 1)
    level = ops.where(known > 0, total(energy * weights) / (known + TINY), total(energy))
    level = ops.where(samples < 8, level, ops.minimum((level + state["level"]) / 2, 30 * level))
    share, divisor = fresh_share(samples) * ops.sign(level), level + TINY
    energy = energy / divisor

    def mixed(name: str, sample: Tensor) -> Tensor:
        return mix(state[name], sample, share)

    # A batch touches only some of an embedding's rows, and rarely that of a rare input.
    is_touched = ops.sign(ops.max(ops.abs(gradient.kernel), 2, keepdims=True))
    presence = mixed("presence", is_touched)
    # Once standardised, a rare input is not zero but a constant: a fixed multiple of the bias's 1.
    multiple = gradient.kernel @ transposed(gradient.bias) / (total(gradient.bias**2) + TINY)
    is_same = ops.abs(multiple - state["last"]) < _SAME * ops.abs(multiple)
    return {
        "level": level,
        "energy": mixed("energy", energy),
        "presence": presence,
        "variety": mixed("variety", ops.where(is_same, 0.0, is_touched)),
        "last": multiple,
        "cross": mixed("cross", noise.kernel @ transposed(noise.bias) / divisor),
        "bias_energy": mixed("bias_energy", total(noise.bias * noise.bias) / divisor),
        "density": total(presence) / (total(ops.sign(presence)) + TINY),
    }


@shared_trace
def measure(traits: Traits, state: State, samples: Tensor, mixes: Tensor) -> State:
    """`one` is the energy of an input of 1. A block whose `mixes` is 0 is not centred."""
    energy, inputs = state["energy"], traits.inputs

    # Below this share of the sum, an input is all but dead. Raw columns may differ far more.
    dead = (1e-20 + 1e-4 * (1 - traits.is_first)) / inputs

    def geometric_mean(x: Tensor, weights: Tensor) -> Tensor:
        logs = ops.log(x + dead * total(x) + TINY)
        return ops.exp(total(weights * logs) / (total(weights) + TINY))

    silent = _SILENT_FIRST + _SILENT * (1 - traits.is_first * (1 - traits.is_normalised))
    has_bias = state["bias_energy"] > silent * geometric_mean(energy, ops.sign(energy))
    assumed = ops.minimum(inputs, ops.clip(inputs * state["density"] ** 4, *TOTAL_ENERGY))
    one = ops.where(has_bias, state["bias_energy"], total(energy) / assumed) + TINY
    has_bias = ops.cast(has_bias, energy.dtype)
    square, mean = energy / one, state["cross"] / one * (has_bias * mixes)
    variance = ops.maximum(square - mean * mean, (1e-6 + samples**-3) * square)

    # A norm leaves a constant input only rounding for a gradient, which says nothing of its unit.
    is_rounding = energy * inputs < _SILENT_FIRST * traits.is_normalised * total(energy)
    variety = ops.where(is_rounding, 0.0, state["variety"])
    # An input that is rarely in use, or one of very many, is not blown up to the others' size.
    seen = ops.minimum(samples, MEMORY) * variety
    many = ops.clip(1.5 / WHOLE_INPUTS * inputs - 0.5, 0.0, 1.0)
    doubt = ops.maximum(1 - seen / TRUSTED_SAMPLES, ops.maximum(many, 1 - traits.is_first))
    average = total(variance) / inputs
    usual = ops.maximum(geometric_mean(variance, variety), many * average / 2)
    # A penalty gives even an unused input a gradient, and has no use for tiny ones.
    least = traits.is_penalised * ops.minimum(average, PENALISED_UNIT**2)
    unit = ops.sqrt(variance + doubt * doubt * usual + least + TINY)
    # A projection would rescale what small inputs gain, at the cost of the others.
    is_rescaled = (mixes + traits.is_constrained) < 1
    unit = ops.where(is_rescaled, ops.maximum(unit, RESCALED_UNIT * ops.sqrt(average)), unit)
    return {"mean": mean, "variance": variance, "unit": unit, "one": one, "has_bias": has_bias}
