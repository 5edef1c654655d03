"""Works out, from one batch, how a model's variables fall into blocks."""

import dataclasses
import math
from collections.abc import Sequence

import keras
import numpy as np

from tf_fractal.curvature.chunks import Chunk
from tf_fractal.optimizer.blocks import Shape
from tf_fractal.optimizer.probe import Probe, Reading
from tf_fractal.optimizer.sites import Array, Site

# Inputs up to these widths get a full factor, and wider ones a diagonal plus this rank.
FULL_WIDTH, LINEAR_WIDTH, RANK = 256, 1024, 63
ROTATED_WIDTH = 256
JOINT_ENTRIES = 1024
NEWTON_OUTPUTS = 32


@dataclasses.dataclass
class Survey:
    """`shapes` begins with a block for each of the probe's sites."""

    shapes: list[Shape]
    raw: list[Array]  # for each site, which of its columns no trained weight affects
    is_linear: bool  # The loss sees the weights only through layers on such columns.
    is_lone: bool  # There is one such layer, with one row for each example and few outputs.
    is_trained: bool
    examples: int  # as many as a reading may hold
    passes: float  # examples that the survey put through the model


_READING_VALUES = 2**22


def survey(
    model: keras.Model, variables: Sequence[keras.Variable], probe: Probe, chunks: Sequence[Chunk]
) -> Survey:
    weights = probe.weights()
    # Moving every weight shows which inputs depend on any.
    reading, moved = (probe.read(chunks, w) for w in (weights, [0.5 * w + 0.01 for w in weights]))
    raw = [
        _same_columns(site, *inputs)
        for site, *inputs in zip(probe.sites, reading.inputs, moved.inputs, strict=True)
    ]
    in_sites = {id(part) for site in probe.sites for part in (site.kernel, site.bias)}
    others = [variable for variable in model.trainable_weights if id(variable) not in in_sites]
    is_linear = not others and all(map(np.all, raw)) and None not in reading.slopes
    is_lone = is_linear and _is_lone(probe.sites, reading)
    places = {id(variable): index for index, variable in enumerate(variables)}
    if any(id(variable) not in places for variable in model.trainable_weights):
        raise ValueError(
            "The optimizer was built for other weights than the model now trains. "
            "Compile the model with a new `PreconditionedSGD()`."
        )
    shapes = [_site_shape(site, places, is_linear, is_lone) for site in probe.sites]
    shapes += [_other_shape(variable, places[id(variable)]) for variable in others]
    values = sum(x.size for inputs in reading.inputs for x in inputs) / reading.examples
    examples = int(np.clip(_READING_VALUES / (values or 1), 8, 1024))
    return Survey(
        shapes, raw, is_linear, is_lone, _looks_trained(model), examples, 2 * reading.examples
    )


def _same_columns(site: Site, inputs: list[Array], moved: list[Array]) -> Array:
    first, second = (site.rows(x, 256, np.random.default_rng(0)) for x in (inputs, moved))
    same = np.asarray(np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True).all(0))
    # A unit that is dead both times is no raw column, if others beside it do change.
    return same if same.all() and len(first) and first.any() else same & first.any(0)


def _is_lone(sites: list[Site], reading: Reading) -> bool:
    (site, *more), (inputs, *_) = sites, reading.inputs
    is_plain = isinstance(site.layer, keras.layers.Dense) and [x.ndim for x in inputs] == [2]
    is_plain = is_plain and len(inputs[0]) == reading.examples
    return (
        is_plain
        and not more
        and site.width <= LINEAR_WIDTH
        and site.kernel.shape[1] <= NEWTON_OUTPUTS
    )


def _looks_trained(model: keras.Model) -> bool:
    """Each bias or scale starts out as zeros, ones, or some other single value."""
    vectors = (v for v in model.trainable_weights if len(v.shape) == 1)
    values = (np.setdiff1d(vector.numpy(), (0, 1)) for vector in vectors)
    return any(len(others) > 1 for others in values)


def _site_shape(site: Site, places: dict[int, int], is_linear: bool, is_lone: bool) -> Shape:
    columns = math.prod(site.kernel.shape) // site.width
    is_full = site.width <= (LINEAR_WIDTH if is_linear else FULL_WIDTH)
    rotated = 1 < columns <= ROTATED_WIDTH and (is_lone or not is_linear)
    return Shape(
        kernel=places[id(site.kernel)],
        bias=places.get(id(site.bias)),
        axes=site.axes,
        rows=site.width,
        columns=columns,
        whitened=True,
        rank=None if is_full else RANK,
        rotated=rotated,
        joint=is_lone and columns > 1 and (site.width + 1) * columns <= JOINT_ENTRIES,
        pooled=rotated and not is_linear,
        bounded=is_linear,
    )


def is_table(variable: keras.Variable) -> bool:
    """Whether each row is used on its own, as an embedding's is, and is not summed with others."""
    return len(variable.shape) > 1 and "kernel" not in variable.name


def _other_shape(variable: keras.Variable, index: int) -> Shape:
    shape = tuple(variable.shape)
    columns = shape[-1] if shape else 1
    rotated = variable.name == "recurrent_kernel" and 1 < columns <= ROTATED_WIDTH
    axes, rows = tuple(range(len(shape))), math.prod(shape[:-1])
    return Shape(index, None, axes, rows, columns, rotated=rotated, pooled=rotated)
