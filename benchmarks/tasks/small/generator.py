"""Draws a whole job from one seed: data, a loss, a model, a start and a length."""

import itertools
import math
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks.tasks.sampler import Draw
from benchmarks.tasks.small import data
from benchmarks.tasks.small.networks import network
from benchmarks.tasks.tabular import CLASS, COUNT, NUMBER
from benchmarks.tasks.task import Job, Rows, taken

_SOURCES = {data.table: 50, data.pictures: 22, data.text: 11, data.series: 10, data.ratings: 7}
_BATCHES = {8: 1, 16: 2, 32: 8, 64: 5, 128: 4, 256: 2, 512: 1, 1024: 1}
_ROWS, _UPDATES, _MOST_EPOCHS, _MOST_HELD_OUT = (500, 50_000), (50, 5000), 100, 2000
_LOUDEST_EXPONENT = 50  # On larger inputs the first loss is infinite, under any optimizer.
_MOST_WORK = 5e9  # multiplications in a run's forward passes, which keeps it near a second


def job(number: int) -> Job:
    """A draw that would take too long is made again, for the same kind of data and length."""
    draw = Draw(number)
    source, updates = draw.pick(_SOURCES), draw.size(*_UPDATES)
    drawn = (_attempt(number, attempt, source, updates) for attempt in itertools.count(1))
    return next(each for each in drawn if each is not None)


def _attempt(number: int, attempt: int, draw_source: Any, wanted: int) -> Job | None:
    draw = Draw(number, attempt)
    source = draw_source(draw)
    source = source._replace(inputs=[_as_keras_takes(part) for part in source.inputs])
    ys, losses, heads = zip(*(_objective(draw, target) for target in source.targets), strict=True)
    if heads[0][1] == "exponential" and np.abs(source.inputs[0]).max() > _LOUDEST_EXPONENT:
        return None
    x, y = (tuple(part) if part[1:] else part[0] for part in (source.inputs, ys))
    rows: Rows = x, y

    start = draw.pick({"": 16, "trained": 2, "trained on other data": 2}, "{}")
    is_other = source.is_other & (start == "trained on other data")
    own = np.flatnonzero(~is_other)
    held_out = min(len(own) // 4, _MOST_HELD_OUT)
    size = min(draw.size(*_ROWS), len(own) - held_out)
    batch_size = draw.pick(_BATCHES)
    if size < max(_ROWS[0], batch_size):
        return None

    naming = Draw(number, attempt, 1)
    with keras.StatelessScope(initialize_variables=False):
        work = _work(network(naming, source, list(heads)), batch_size)
    updates = min(wanted, int(_MOST_WORK / work))
    size = min(size, updates * batch_size)
    steps = size // batch_size
    epochs = min(updates // max(steps, 1), _MOST_EPOCHS)
    # Later attempts ask for less, or every long run would be of a tiny model.
    if steps * epochs < max(_UPDATES[0], wanted / (1 + attempt)) or size < _ROWS[0]:
        return None

    train, test = taken(rows, own[-held_out - size : -held_out]), taken(rows, own[-held_out:])
    other = taken(rows, np.flatnonzero(is_other)[:size])
    run = f"{size} rows", f"batch {batch_size}", f"{steps * epochs} updates"
    y = keras.tree.flatten(test[1])[0].astype("float64")
    is_poisson = isinstance(losses[0], keras.losses.Poisson)
    return Job(
        name=f"{number}: " + ", ".join([*draw.words, *naming.words, *run]),
        train=train,
        held_out=test,
        network=lambda: network(Draw(number, attempt, 1), source, list(heads)),
        losses=list(losses),
        least_loss=float(np.mean(y - y * np.log(y + 1e-7))) if is_poisson else 0.0,
        batch_size=batch_size,
        epochs=epochs,
        earlier={"": None, "trained": train, "trained on other data": other}[start],
    )


def _as_keras_takes(values: Any) -> Any:
    return np.ascontiguousarray(values, "float32" if values.dtype.kind == "f" else "int32")


def _objective(draw: Draw, target: data.Target) -> tuple[Any, keras.Loss, tuple[int, str | None]]:
    """Returns the targets as the loss takes them, the loss, and the head's width and activation."""
    (y, kind), losses = target, keras.losses
    column = np.asarray(y, "float32")[..., None]
    if kind == data.PICTURE:
        if draw.chance(0.3, "cross-entropy"):
            return column[..., 0], losses.BinaryCrossentropy(), (0, "sigmoid")
        return column[..., 0], losses.MeanSquaredError(), (0, draw.pick([None, "sigmoid"]))
    if kind == COUNT and draw.chance(0.6, "Poisson"):
        return column, losses.Poisson(), (1, draw.pick(["exponential", "softplus"], "{} output"))
    if kind in (NUMBER, COUNT):
        name = draw.pick(
            {"MeanSquaredError": 14, "MeanAbsoluteError": 3, "Huber": 2, "LogCosh": 1}, "{}"
        )
        return column, getattr(losses, name)(), (1, None)
    classes, are_logits = int(y.max()) + 1, draw.chance(0.5)
    if classes == 2 and draw.chance(0.75):
        name = draw.pick({"BinaryCrossentropy": 9, "BinaryFocalCrossentropy": 1}, "{}")
        loss = getattr(losses, name)(from_logits=are_logits)
        return column, loss, (1, None if are_logits else "sigmoid")
    head = classes, None if are_logits else "softmax"
    if kind == CLASS and draw.chance(0.15, "smoothed labels"):
        loss = losses.CategoricalCrossentropy(are_logits, label_smoothing=0.1)
        return np.eye(classes, dtype="float32")[y], loss, head
    draw.words.append(f"{classes} classes")
    return y.astype("int32"), losses.SparseCategoricalCrossentropy(are_logits), head


def _work(model: keras.Model, batch_size: int) -> float:
    """What one update costs, in multiplications or their equal in time. SOAP's share counts."""
    work = 0.0
    for layer in model.layers:
        shape = keras.tree.flatten(layer.output)[0].shape
        is_recurrent = isinstance(layer, layers.RNN | layers.Bidirectional)
        places = 3 * layer.input.shape[1] if is_recurrent else math.prod(shape[1:-1])
        work += 25 * batch_size * math.prod(shape[1:])
        for weight in (each for each in layer.trainable_weights if len(each.shape) > 1):
            size, outputs = math.prod(weight.shape), weight.shape[-1]
            sides = [side for side in (size // outputs, outputs) if side <= 1000]
            work += size * (10 + sum(sides)) + sum(side**3 for side in sides) / 4
            work += 0 if isinstance(layer, layers.Embedding) else batch_size * places * size
    return work
