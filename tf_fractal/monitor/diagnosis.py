"""Finds where a step's first non-finite value arose, by running its batch again."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import keras
import ml_dtypes
import numpy as np

from tf_fractal.data.batch import Batch, take_examples
from tf_fractal.data.non_finite import describe_data, describe_rows, non_finite_rows
from tf_fractal.evaluation.replay import (
    Call,
    Forward,
    ForwardError,
    Pass,
    as_array,
    float_tensors,
    pieces,
)
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import is_finite
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.model_layers import LayerNode
from tf_fractal.monitor.detector import rate_advice
from tf_fractal.monitor.events import Cause, Event
from tf_fractal.steps.cycles import Place
from tf_fractal.workers import Workers

# Earlier causes explain later ones.
_CAUSES = ("inputs", "targets", "layer", "loss", "gradient", None)
# So small a factor on the loss cures any overflow that loss scaling could.
_SMALL_LOSS_SCALE = 2.0**-10
_WHERE = "<rows>"


@dataclasses.dataclass(frozen=True)
class Finding:
    cause: Cause | None = None
    layer: str | None = None
    rows: tuple[int, ...] = ()
    subject: str = ""  # what a message calls the culprit
    overflow: bool = False  # The values were huge, not outside a function's domain.
    fact: str = ""  # in place of the usual explanation

    @property
    def is_in_data(self) -> bool:
        return self.cause in ("inputs", "targets")

    def event(self, step: Step, place: Place | None) -> Event:
        opening = f"The loss is {step.loss} at update {step.number}."
        if math.isfinite(step.loss):
            subject = "The loss is finite" if step.losses else "The weights were finite"
            opening = f"{subject} at update {step.number}, but the update is not."
        message = f"{opening}{list_losses(step)} {self._explain(rate_advice(place))}"
        return Event(
            "non_finite", step.number, step.loss, message, self.cause, self.layer, self.rows
        )

    def _explain(self, advice: str) -> str:
        """Says what happened and what to try."""
        where = describe_rows(self.rows)
        if self.fact:
            return self.fact.replace(_WHERE, where)
        if self.is_in_data:
            return describe_data(self.subject, self.rows)
        if self.overflow:
            return f"Values grew until {self.subject} overflowed; {advice}, or scale the data."
        if self.cause == "layer":
            return (
                f"The first NaN or infinity comes from {self.subject}{where}. The cause within "
                "that layer is unknown."
            )
        if self.cause == "loss":
            return (
                f"The model's output is finite but {self.subject} is not{where}. Targets out of "
                "range, or a log or division that meets zero, could do that."
            )
        if self.cause == "gradient":
            return (
                f"The forward pass is finite but the gradient through {self.subject} is not"
                f"{where}. A root, norm or power that meets zero could do that."
            )
        return "The cause is unknown."


def list_losses(step: Step) -> str:
    """Returns a sentence that gives each loss, if there are several."""
    parts = ", ".join(f"`{name}` is {value:.4g}" for name, value in step.losses.items())
    return f" Of its parts, {parts}." if len(step.losses) > 1 else ""


def diagnose(
    forward: Forward, workers: Workers, step: Step, sound: StepData | None, is_custom: bool
) -> Finding:
    """Call it on all workers, before undoing the step. `sound` is a batch that did well."""
    assert step.batch is not None
    findings, offset = [], 0
    for piece in (p for share in step.batch.shards if share.size for p in pieces(share)):
        findings.append((_examine(forward, piece, step, sound), offset))
        offset += piece.size
    local = dataclasses.astuple(_earliest(findings))
    findings, start = [], 0
    for fields, size in workers.exchange((local, offset)):
        findings.append((Finding(*fields), start))
        start += size
    found = _earliest(findings)
    if found.cause or not step.applied:
        return found
    idle = int(workers.total(sum(not share.size for share in step.batch.shards)))
    return _from_idle_replicas(forward, idle) or _from_outcome(forward, step, is_custom)


def _examine(forward: Forward, batch: Batch, step: Step, sound: StepData | None) -> Finding:
    in_data = _in_data(batch, sound)
    if in_data.cause and not step.is_finite:
        return in_data
    try:
        with forward.run(batch, step.before) as run:
            found = _in_pass(forward, run, 1.0 if step.applied else _SMALL_LOSS_SCALE)
    except ForwardError:
        return in_data
    return in_data if in_data.cause and found.cause else found


def _in_pass(forward: Forward, run: Pass, scale: float) -> Finding:
    origin = _origin(run.calls)
    if origin is not None and not _finite(run.prediction):
        return _blame("layer", origin, origin.outputs, run)
    if not _finite(run.loss):
        return _in_loss(run, forward.parts, origin)
    weights = [value for part in forward.trainable_nodes for value in run.values(part.trainable)]
    if _finite(run.gradients(weights, scale)):
        return Finding()
    found = _in_gradient(run, scale)
    # A later layer, such as tanh, can hide an infinity from all but the gradient.
    return found if found.cause or origin is None else _blame("layer", origin, origin.outputs, run)


def _from_idle_replicas(forward: Forward, idle: int) -> Finding | None:
    """Batch normalisation takes the mean of no rows on a replica that a short batch left out."""
    norms = [x for x in forward.parts if isinstance(x.layer, keras.layers.BatchNormalization)]
    broken = [part for part in norms if not all(map(is_finite, part.weights))]
    if not (idle and broken):
        return None
    fact = (
        f"The batch is so short that {idle} replica(s) got no rows, and {_name(broken[0])} has no "
        "statistics there; drop the last batch, or choose another batch size."
    )
    return Finding("layer", broken[0].name, fact=fact)


def _from_outcome(forward: Forward, step: Step, is_custom: bool) -> Finding:
    """Judges by what the step left behind, when running the batch again shows no fault."""
    if not math.isfinite(step.loss):
        return Finding("loss", subject="`train_step`'s loss") if is_custom else Finding()
    for part in forward.parts:
        for weight in part.weights:
            if "float" in weight.dtype and not is_finite(weight):
                if not weight.trainable:
                    fact = _unexplained(f"The statistics of {_name(part)}")
                    return Finding("layer", part.name, overflow=True, fact=fact)
                if is_custom:
                    return Finding("gradient", part.name, subject="`train_step`")
                # On TensorFlow the gradient has been seen to be finite, so the update is to blame.
                fact = _unexplained(f"The weights of {_name(part)}")
                return Finding(None, part.name, overflow=IS_TENSORFLOW, fact=fact)
    if step.step_size == 0:  # `PreconditionedSGD` has passed over the gradient.
        return Finding(fact="The gradient is not finite. The cause is unknown.")
    return Finding(overflow=True, fact=_unexplained("Some of the optimizer's variables"))


def _unexplained(subject: str) -> str:
    return f"{subject} now hold NaN or infinity. The cause is unknown."


def _earliest(findings: list[tuple[Finding, int]]) -> Finding:
    """Merges the findings on parts of a batch, each given with the position of its first row."""
    first = min((f for f, _ in findings), key=lambda f: _CAUSES.index(f.cause), default=Finding())
    alike = [
        (f, start) for f, start in findings if (f.cause, f.layer) == (first.cause, first.layer)
    ]
    return dataclasses.replace(first, rows=tuple(s + row for f, s in alike for row in f.rows))


def _in_data(batch: Batch, sound: StepData | None) -> Finding:
    places: list[tuple[Cause, str]] = [
        ("inputs", "inputs"),
        ("targets", "targets"),
        ("targets", "sample weights"),
    ]
    for index, (cause, subject) in enumerate(places):
        if rows := non_finite_rows(batch[index], batch.size):
            # A model that has trained on such values before, as on missing labels, masks them.
            earlier = [] if sound is None else sound.shards
            if not any(non_finite_rows(share[index], share.size) for share in earlier):
                return Finding(cause, None, tuple(rows), subject)
    return Finding()


def _origin(calls: list[Call]) -> Call | None:
    """Returns the innermost call that made the non-finite values that lasted longest."""
    origin, healed = None, False
    for call in calls:
        takes, gives = _finite(call.inputs), _finite(call.outputs)
        if not gives and (origin is None or (takes and (healed or not _finite(origin.inputs)))):
            origin, healed = call, False
        healed = healed or (gives and not takes)  # as when a softmax takes a mask of -inf
    return origin


def _in_loss(run: Pass, parts: list[LayerNode], origin: Call | None) -> Finding:
    # A layer's `losses` include those of the layers within it, which come later in `parts`.
    for part in reversed(parts):
        if not _finite(getattr(part.layer, "losses", [])):
            if origin is not None:
                return _blame("layer", origin, origin.outputs, run)
            huge = _is_huge(run.values(part.weights))
            return Finding("loss", part.name, (), f"the penalty of {_name(part)}", huge)
    size = run.batch.size

    def bad_rows(start: int, stop: int) -> Iterator[int]:
        prediction = take_examples(run.prediction, slice(start, stop), size)
        if math.isfinite(run.loss_of(run.batch.take(slice(start, stop)), prediction)):
            return
        if stop - start == 1:
            yield start
        else:
            yield from bad_rows(start, (start + stop) // 2)
            yield from bad_rows((start + stop) // 2, stop)

    huge = _is_huge((run.prediction, run.batch.y))
    return Finding("loss", None, tuple(bad_rows(0, size)), "the loss", huge)


def _in_gradient(run: Pass, scale: float) -> Finding:
    """Blames the innermost call that takes a finite gradient and hands on one that is not."""
    outputs = [output for call in run.calls for output in call.outputs]
    arriving = dict(zip(map(id, outputs), run.gradients(outputs, scale), strict=True))
    at_prediction = [arriving[id(output)] for output in run.calls[-1].outputs]
    if not _finite(at_prediction):
        rows = non_finite_rows(at_prediction, run.batch.size)
        return Finding("gradient", None, tuple(rows), "the loss")
    for call in run.calls:
        used = [output for output in call.outputs if arriving[id(output)] is not None]
        gradients = [arriving[id(output)] for output in used]
        sources = call.inputs + run.values(call.part.trainable)
        if not (used and sources and _finite(gradients)):
            continue
        leaving = run.tape.gradient(used, sources, list(map(tf.convert_to_tensor, gradients)))
        to_inputs, to_weights = leaving[: len(call.inputs)], leaving[len(call.inputs) :]
        # Training never asks for the gradient through a layer that only prepares the data.
        if not _finite(to_weights) or (not _finite(to_inputs) and run.follow_weights(call.inputs)):
            if not _finite(call.inputs + call.outputs):
                return Finding()
            return _blame("gradient", call, to_inputs, run)
    for call in run.calls:
        weights = run.values(call.part.trainable)
        if not _finite(run.gradients(weights, scale)):
            return Finding("gradient", call.part.name, (), f"the penalty of {_name(call.part)}")
    return Finding("gradient", subject="the model")


def _blame(cause: Cause, call: Call, evidence: list[Any], run: Pass) -> Finding:
    part, weights = call.part, run.values(call.part.weights)
    rows = tuple(non_finite_rows(evidence, run.batch.size))
    if isinstance(part.layer, keras.layers.Embedding) and _finite(weights):
        # A look-up in finite weights gives NaN only for an index that has no row.
        highest = part.layer.input_dim - 1
        fact = (
            f"An index{_WHERE} is outside the range of {_name(part)}, 0 to {highest}; raise its "
            "`input_dim`, or mend the data."
        )
        return Finding(cause, part.name, rows, fact=fact)
    if not _finite(run.values(part.trainable)):
        return Finding(cause, part.name, rows, f"the weights of {_name(part)}", overflow=True)
    return Finding(
        cause, part.name, rows, _name(part), _is_huge(call.inputs + call.outputs + weights)
    )


def _is_huge(tensors: Any) -> bool:
    """Whether some finite value is so large that a product of a few would overflow."""
    floats = float_tensors(tensors)
    dtypes = {keras.backend.standardize_dtype(tensor.dtype) for tensor in floats}
    limit = min((float(ml_dtypes.finfo(dtype).max) for dtype in dtypes), default=math.inf) ** 0.4
    sizes = (np.abs(as_array(tensor)) for tensor in floats)
    return any(((limit < size) & (size < math.inf)).any() for size in sizes)


def _finite(tensors: Any) -> bool:
    return all(np.isfinite(as_array(tensor)).all() for tensor in float_tensors(tensors))


def _name(part: LayerNode) -> str:
    return f"layer `{part.path}`"
