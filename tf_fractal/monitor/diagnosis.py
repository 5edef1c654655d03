"""Finds where a step's first NaN or infinity arose, by replaying its batch.

The search follows the order of a training step: the data, the layers, the loss, the gradient. Each
worker examines its own shards, a micro-batch at a time, and the earliest cause among all of them
wins. If the replay shows no fault, the variables that the step left behind are the only evidence.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import keras
import ml_dtypes
import numpy as np

from tf_fractal.data.batch import Batch, as_float_array, float_tensors, take_examples
from tf_fractal.data.non_finite import FIELD_NAMES, non_finite_rows
from tf_fractal.evaluation.replay import LayerCall, RecordedPass, Replayer, ReplayError
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.variables import is_finite
from tf_fractal.model_layers import LayerNode
from tf_fractal.monitor.events import Cause
from tf_fractal.monitor.finding import ROWS_PLACEHOLDER, Finding
from tf_fractal.workers import Workers

# An earlier cause explains the later ones.
_CAUSES_IN_ORDER = ("inputs", "targets", "layer", "loss", "gradient", None)
# The cause that is reported for each field of a `Batch`.
_FIELD_CAUSES: tuple[Cause, ...] = ("inputs", "targets", "targets")
# So small a factor on the loss cures any overflow that loss scaling could.
_SMALL_LOSS_SCALE = 2.0**-10
# A value is huge above this power of its type's largest, where a product of three overflows.
_HUGE_EXPONENT = 0.4


def diagnose(
    replayer: Replayer,
    workers: Workers,
    step: Step,
    good_batch: StepData | None,
    has_custom_step: bool,
) -> Finding:
    """Returns the cause of a step that is not finite, or that loss scaling skipped.

    All workers must call it, before the step is undone, and they get the same answer.

    Args:
        replayer: Runs the model.
        workers: The workers that shared the batch.
        step: The step, with its batch and the weights from before it.
        good_batch: An earlier batch that trained well, if there is one.
        has_custom_step: Whether the model has a `train_step` of its own.
    """
    assert step.batch is not None
    shards = [shard for shard in step.batch.shards if shard.size]
    findings = []
    for micro_batch in replayer.micro_batches(*shards):
        findings.append((_examine(replayer, micro_batch, step, good_batch), micro_batch.size))
    own_finding = _merge(findings)
    own_size = sum(shard.size for shard in shards)
    replies = workers.exchange((dataclasses.astuple(own_finding), own_size))
    finding = _merge([(Finding(*fields), size) for fields, size in replies])
    if finding.cause or not step.applied:
        return finding
    idle_replicas = int(workers.total(len(step.batch.shards) - len(shards)))
    in_idle_replicas = _find_in_idle_replicas(replayer.nodes, idle_replicas)
    return in_idle_replicas or _find_in_variables(replayer, step, has_custom_step)


def _merge(findings: list[tuple[Finding, int]]) -> Finding:
    """Merges the findings on consecutive parts of a batch, each given with the part's size."""
    earliest = min(
        (finding for finding, _ in findings),
        key=lambda finding: _CAUSES_IN_ORDER.index(finding.cause),
        default=Finding(),
    )
    rows: list[int] = []
    offset = 0
    for finding, size in findings:
        if finding.cause == earliest.cause and finding.layer == earliest.layer:
            rows += [offset + row for row in finding.rows]
        offset += size
    return dataclasses.replace(earliest, rows=tuple(rows))


def _examine(replayer: Replayer, batch: Batch, step: Step, good_batch: StepData | None) -> Finding:
    """Returns the finding on one micro-batch of the step."""
    in_data = _find_in_data(batch, good_batch)
    if in_data.cause and not step.is_finite:
        return in_data
    weights = {} if step.before is None else step.before.by_id()
    loss_scale = 1.0 if step.applied else _SMALL_LOSS_SCALE
    try:
        with replayer.replay(batch, weights) as run:
            in_pass = _find_in_pass(replayer, run, loss_scale)
    except ReplayError:
        return in_data
    return in_data if in_data.cause and in_pass.cause else in_pass


def _find_in_data(batch: Batch, good_batch: StepData | None) -> Finding:
    """Blames the first field of the batch that holds NaN or infinity."""
    for field, cause in enumerate(_FIELD_CAUSES):
        rows = non_finite_rows(batch[field], batch.size)
        if not rows:
            continue
        # A model that has trained on such values before, as on missing labels, masks them.
        good_shards = [] if good_batch is None else good_batch.shards
        if not any(non_finite_rows(shard[field], shard.size) for shard in good_shards):
            return Finding(cause, rows=tuple(rows), subject=FIELD_NAMES[field])
    return Finding()


def _find_in_pass(replayer: Replayer, run: RecordedPass, loss_scale: float) -> Finding:
    """Examines the prediction, then the loss, then the weights' gradient."""
    origin = _find_origin(run.calls)
    if origin is not None and not _all_finite(run.prediction):
        return _blame_call("layer", origin, origin.outputs, run)
    if not _all_finite(run.loss):
        return _find_in_loss(run, replayer.nodes, origin)
    weights = run.values(replayer.trainable_variables)
    if _all_finite(run.gradients(weights, loss_scale)):
        return Finding()
    finding = _find_in_gradient(run, weights, loss_scale)
    if finding.cause or origin is None:
        return finding
    # A later layer, such as tanh, can hide an infinity from all but the gradient.
    return _blame_call("layer", origin, origin.outputs, run)


def _find_origin(calls: list[LayerCall]) -> LayerCall | None:
    """Returns the innermost call that made the non-finite values that lasted longest."""
    origin = None
    was_absorbed = False  # as when a softmax takes a mask of -inf
    for call in calls:
        has_finite_inputs = _all_finite(call.inputs)
        if _all_finite(call.outputs):
            was_absorbed = was_absorbed or not has_finite_inputs
            continue
        # A call that only passed such values on gives way to the one around it that made them.
        if origin is None or (
            has_finite_inputs and (was_absorbed or not _all_finite(origin.inputs))
        ):
            origin = call
            was_absorbed = False
    return origin


def _find_in_loss(run: RecordedPass, nodes: list[LayerNode], origin: LayerCall | None) -> Finding:
    """Blames a layer's penalty, or else the examples whose own loss is not finite."""
    # A layer's `losses` include those of the layers within it, which come later in `nodes`.
    for node in reversed(nodes):
        if _all_finite(getattr(node.layer, "losses", [])):
            continue
        if origin is not None:
            return _blame_call("layer", origin, origin.outputs, run)
        overflow = _is_huge(run.values(node.weights))
        return Finding("loss", node.name, subject=_penalty_name(node), overflow=overflow)
    overflow = _is_huge((run.prediction, run.batch.y))
    rows = tuple(_rows_with_bad_loss(run, 0, run.batch.size))
    return Finding("loss", rows=rows, subject="the loss", overflow=overflow)


def _rows_with_bad_loss(run: RecordedPass, start: int, stop: int) -> Iterator[int]:
    """Yields the rows from `start` to `stop` whose loss is not finite, by bisection."""
    rows = slice(start, stop)
    prediction = take_examples(run.prediction, rows, run.batch.size)
    if math.isfinite(run.loss_of(run.batch.take(rows), prediction)):
        return
    if stop - start == 1:
        yield start
        return
    middle = (start + stop) // 2
    yield from _rows_with_bad_loss(run, start, middle)
    yield from _rows_with_bad_loss(run, middle, stop)


def _find_in_gradient(run: RecordedPass, weights: list[Any], loss_scale: float) -> Finding:
    """Blames the loss, a layer or a penalty for a gradient that is not finite."""
    tensors = [output for call in run.calls for output in call.outputs] + weights
    gradient_at = dict(zip(map(id, tensors), run.gradients(tensors, loss_scale), strict=True))
    model_call = run.calls[-1]
    at_prediction = [gradient_at[id(output)] for output in model_call.outputs]
    if not _all_finite(at_prediction):
        rows = non_finite_rows(at_prediction, run.batch.size)
        return Finding("gradient", rows=tuple(rows), subject="the loss")
    for call in run.calls:
        finding = _find_in_backward_call(run, call, gradient_at)
        if finding is not None:
            return finding
    for call in run.calls:
        at_weights = [gradient_at[id(weight)] for weight in run.values(call.node.trainable)]
        if not _all_finite(at_weights):
            return Finding("gradient", call.node.name, subject=_penalty_name(call.node))
    return Finding("gradient", subject="the model")


def _find_in_backward_call(
    run: RecordedPass, call: LayerCall, gradient_at: dict[int, Any]
) -> Finding | None:
    """Returns a finding if the call takes a finite gradient and hands on one that is not.

    Args:
        run: The pass.
        call: One of its calls.
        gradient_at: The loss's gradient at each call's outputs and each weight, by their `id`.
    """
    outputs = [output for output in call.outputs if gradient_at[id(output)] is not None]
    arriving = [gradient_at[id(output)] for output in outputs]
    sources = call.inputs + run.values(call.node.trainable)
    if not outputs or not _all_finite(arriving):
        return None
    if all(id(source) in gradient_at for source in sources):
        totals = [gradient_at[id(source)] for source in sources]
        if _all_finite(totals):  # Then so is this call's part of them, which is costly to find.
            return None

    leaving = run.tape.gradient(outputs, sources, arriving)
    to_inputs = leaving[: len(call.inputs)]
    to_weights = leaving[len(call.inputs) :]
    # Training never asks for the gradient through a layer that only prepares the data.
    spoils_inputs = not _all_finite(to_inputs) and run.depends_on_weights(call.inputs)
    if _all_finite(to_weights) and not spoils_inputs:
        return None
    if not _all_finite(call.inputs + call.outputs):
        return Finding()  # The forward pass was already at fault.
    return _blame_call("gradient", call, to_inputs, run)


def _blame_call(cause: Cause, call: LayerCall, evidence: list[Any], run: RecordedPass) -> Finding:
    """Returns a finding against a call, in the rows where the `evidence` is not finite."""
    node = call.node
    weights = run.values(node.weights)
    rows = tuple(non_finite_rows(evidence, run.batch.size))
    if isinstance(node.layer, keras.layers.Embedding) and _all_finite(weights):
        # A look-up in finite weights gives NaN only for an index that is out of range.
        explanation = (
            f"An index{ROWS_PLACEHOLDER} is outside the range of {_layer_name(node)}, 0 to "
            f"{node.layer.input_dim - 1}; raise its `input_dim`, or mend the data."
        )
        return Finding(cause, node.name, rows, explanation=explanation)
    if not _all_finite(run.values(node.trainable)):
        subject = f"the weights of {_layer_name(node)}"
        return Finding(cause, node.name, rows, subject, overflow=True)
    overflow = _is_huge(call.inputs + call.outputs + weights)
    return Finding(cause, node.name, rows, _layer_name(node), overflow)


def _find_in_idle_replicas(nodes: list[LayerNode], idle_replicas: int) -> Finding | None:
    """Blames a batch norm that took the mean of no examples, on a replica that got none."""
    if not idle_replicas:
        return None
    for node in nodes:
        is_batch_norm = isinstance(node.layer, keras.layers.BatchNormalization)
        if is_batch_norm and not all(map(is_finite, node.weights)):
            explanation = (
                f"The batch is so short that {idle_replicas} replica(s) got no rows, and "
                f"{_layer_name(node)} has no statistics there; drop the last batch, or choose "
                "another batch size."
            )
            return Finding("layer", node.name, explanation=explanation)
    return None


def _find_in_variables(replayer: Replayer, step: Step, has_custom_step: bool) -> Finding:
    """Judges by the variables that the step left behind, when a replay shows no fault."""
    if not math.isfinite(step.loss):
        return Finding("loss", subject="`train_step`'s loss") if has_custom_step else Finding()
    for node in replayer.nodes:
        for weight in node.weights:
            if "float" not in weight.dtype or is_finite(weight):
                continue
            if not weight.trainable:
                explanation = _unexplained(f"The statistics of {_layer_name(node)}")
                return Finding("layer", node.name, overflow=True, explanation=explanation)
            if has_custom_step:
                return Finding("gradient", node.name, subject="`train_step`")
            # If a replay has shown a finite gradient, the update itself overflowed.
            explanation = _unexplained(f"The weights of {_layer_name(node)}")
            return Finding(None, node.name, overflow=replayer.is_supported, explanation=explanation)
    if step.step_size == 0:  # `PreconditionedSGD` has refused the gradient.
        return Finding(explanation="The gradient is not finite. The cause is unknown.")
    return Finding(overflow=True, explanation=_unexplained("Some of the optimizer's variables"))


def _is_huge(structure: Any) -> bool:
    """Whether some finite value is so large that a product of a few would overflow."""
    tensors = float_tensors(structure)
    dtypes = {keras.backend.standardize_dtype(tensor.dtype) for tensor in tensors}
    largest = min((float(ml_dtypes.finfo(dtype).max) for dtype in dtypes), default=math.inf)
    limit = largest**_HUGE_EXPONENT
    for tensor in tensors:
        magnitudes = np.abs(as_float_array(tensor))
        if (np.isfinite(magnitudes) & (magnitudes > limit)).any():
            return True
    return False


def _all_finite(structure: Any) -> bool:
    return all(np.isfinite(as_float_array(tensor)).all() for tensor in float_tensors(structure))


def _layer_name(node: LayerNode) -> str:
    return f"layer `{node.path}`"


def _penalty_name(node: LayerNode) -> str:
    return f"the penalty of {_layer_name(node)}"


def _unexplained(subject: str) -> str:
    return f"{subject} now hold NaN or infinity. The cause is unknown."
