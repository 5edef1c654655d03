"""Finds a schedule for plain SGD by rehearsing the run on a copy of the weights."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np

from tf_fractal import checks
from tf_fractal.auto.planners import CautiousPlanner
from tf_fractal.auto.rehearsal import Rehearsal
from tf_fractal.auto.tuner import PRECISION, Decision, Tuner
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import prepared
from tf_fractal.fit import optimizers
from tf_fractal.schedules import SuggestedSchedule
from tf_fractal.steps.plans import Plan
from tf_fractal.threads import one_blas_thread

LONGEST_TRIAL = 4000  # updates

_SETTLING_UPDATES = 4  # The tuner may need these after a cycle, before it accepts it.
_MOST_TRIED = 2  # updates for each one that is wanted, since rejected cycles do not count

_SHORT_TRIAL_SHARE = 4  # A short trial is a quarter of the run,
_SHORTEST_TRIAL = 128  # or this many updates.
_WARMUP = 0.25  # of the run
_DECAY = 0.2
_HIGHEST_START = 1 / 8  # of the peak
_STAIRS = 32
_MARGIN = math.sqrt(2)
_MOST_SHORT_TRIALS = 16
_TIE = 0.02  # of the best loss
# By how much of the best short trial's fall in the loss each long trial may end above that trial.
# It grows, since a lucky short trial may be one that no long one can match.
_SLACKS = (0.001, 0.004, 0.016, 0.064, 0.25, 1.0)


class _Suggestion(NamedTuple):
    plans: list[Plan]
    reasons: list[str]


@one_blas_thread()
def suggest_schedule(
    model: keras.Model,
    x: Any,
    y: Any = None,
    *,
    total_steps: int,
    batch_size: int | None = None,
    sample_weight: Any = None,
    seed: int = 0,
) -> SuggestedSchedule:
    """Returns a schedule with which plain SGD trains this model, from its present weights.

    It rehearses the run on a copy of the weights, so it follows the curvature as that changes.
    On a full batch it chains Chebyshev cycles, at the cost of little more than one run. With
    smaller batches or dropout it finds a warm-up, a steady rate and a decay, at the cost of two to
    five runs, or more if the run is very short. No trial is longer than 4,000 updates. The model is
    left as it was.

    Args:
        model: A compiled model. Its loss is used, and its optimizer is not.
        x: Inputs, or a finite dataset whose batches are those of the run.
        y: Targets.
        total_steps: The updates in the run, from 1 to 2**20.
        batch_size: As in `fit`, except that None means all the examples.
        sample_weight: Weights, as in `fit`.
        seed: Fixes the trials' order of examples and their dropout masks.

    Returns:
        A schedule for `keras.optimizers.SGD`. Its `summary()` gives the reasons and the cost.

    >>> x = np.float32([[1, 0], [0, 0.2]])
    >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1, use_bias=False)])
    >>> model.compile("sgd", "mse")
    >>> schedule = suggest_schedule(model, x, x.sum(axis=1), total_steps=32)
    >>> model.compile(keras.optimizers.SGD(schedule), "mse")
    >>> _ = model.fit(x, x.sum(axis=1), epochs=32, verbose=0)
    >>> model.evaluate(x, x.sum(axis=1), verbose=0) < 1e-4
    True
    """
    total_steps = checks.cycle_length(total_steps, "total_steps")
    seed = checks.integer("seed", seed, 0)
    data = prepared(model, _batches(x, y, sample_weight, batch_size), seed=seed)
    _check_update(model)

    rehearsal = Rehearsal(model, data, seed)
    tuner = Tuner(rehearsal, precision=PRECISION[rehearsal.dtype], exact_planner=CautiousPlanner)
    tuner.start()
    first_loss = tuner.accepted_loss
    safe_rate = tuner.safe_rate
    suggestion = None
    if rehearsal.is_full_batch:
        suggestion = _chain_cycles(rehearsal, tuner, total_steps)
    if suggestion is None:
        suggestion = _find_steady_rate(rehearsal, total_steps, safe_rate, first_loss)

    reasons = [
        f"At the present weights the loss is {first_loss:.4g}, and a constant rate is stable up to "
        f"about {2 * safe_rate:.3g}.",
        *suggestion.reasons,
        f"The trials and measurements cost as much as {rehearsal.cost:,.0f} updates, or "
        f"{rehearsal.cost / total_steps:.2g} times the run.",
        f"It is made for these weights, this data and `batch_size={data.sizes[0]}`, which `fit` "
        "must be given too. For others, ask again.",
    ]
    return SuggestedSchedule(
        1.0, suggestion.plans, reasons=reasons, trial_cost=rehearsal.cost, total_steps=total_steps
    )


def _batches(x: Any, y: Any, sample_weight: Any, batch_size: int | None) -> Chunks:
    """Checks the data, and returns it with one chunk for each update."""
    data = given_chunks(x, y, sample_weight, batch_size=batch_size)
    if data.dataset is None:
        return dataclasses.replace(data, size=batch_size or data.parts[0].size)
    if batch_size is not None:
        raise ValueError(
            "`batch_size` must be None when `x` is a dataset, which makes its own batches. "
            f"Received: batch_size={batch_size}"
        )
    return data


def _check_update(model: keras.Model) -> None:
    """Refuses or warns of whatever makes the real update differ from the rehearsed one."""
    if optimizers.has_custom_step(model):
        warnings.warn(
            "The model has its own `train_step`, which `suggest_schedule` does not run. The "
            "schedule fits only if that step is plain SGD on the compiled loss.",
            stacklevel=4,
        )
    if model.optimizer is None:
        return
    optimizer = optimizers.inner_optimizer(model)
    if (steps := optimizers.accumulation_steps(optimizer)) > 1:
        raise ValueError(
            "`suggest_schedule` makes an update from each batch, so `model` must be compiled "
            f"without gradient accumulation. Received: gradient_accumulation_steps={steps}"
        )
    if departure := optimizers.departure_from_plain_sgd(optimizer):
        warnings.warn(
            f"The model is compiled with {departure}, and the schedule is only for plain SGD. "
            "Compile it again with `keras.optimizers.SGD(schedule)`.",
            stacklevel=4,
        )


def _constant(rate: float, updates: int = 1) -> Plan:
    return Plan(1 / rate, 1 / rate, 1, reverse=False, repeats=updates)


def _chain_cycles(rehearsal: Rehearsal, tuner: Tuner, total_steps: int) -> _Suggestion | None:
    """Keeps the cycles that the tuner accepts. Returns None if the gradients prove noisy."""
    wanted = min(total_steps, LONGEST_TRIAL)
    accepted: list[Decision] = []
    on_probation: list[Decision] = []
    planned = rejections = 0
    while rehearsal.updates < _MOST_TRIED * wanted:
        room = wanted - planned - (0 if on_probation else _SETTLING_UPDATES)
        if room < 1:
            break
        decision = tuner.observe(rehearsal.step(tuner.next_place(room).multiplier))
        if not tuner.exact:
            return None
        if decision is None:
            continue
        on_probation.append(decision)
        if decision.outcome == "accepted":
            accepted += on_probation
        if decision.outcome != "second_chance":
            on_probation = []
        rejections += decision.outcome == "rejected"
        planned = sum(each.plan.updates for each in accepted + on_probation)

    plans = [decision.plan for decision in accepted]
    last_rate = min([tuner.safe_rate, *(1 / plan.max_curvature for plan in plans[-1:])])
    reasons = []
    if accepted:
        curvatures = [decision.curvature for decision in accepted]
        reasons = [
            "Every update sees the same data, so each cycle ends on its largest step. The "
            f"curvature was measured before each, and ran from {min(curvatures):.3g} to "
            f"{max(curvatures):.3g}.",
            f"On a copy of the weights, the cycles took the loss to {accepted[-1].loss:.4g}. Those "
            f"that raised it were left out: {rejections} of {len(plans) + rejections}.",
        ]
    covered = sum(plan.updates for plan in plans)
    reasons.append(f"From update {covered} on, the rate is a constant {last_rate:.3g}.")
    if wanted < total_steps:
        reasons.append("The rehearsal ended there. `AutoFractal` would go on with cycles.")
    return _Suggestion([*plans, _constant(last_rate)], reasons)


def _find_steady_rate(
    rehearsal: Rehearsal, total_steps: int, safe_rate: float, first_loss: float
) -> _Suggestion:
    """Finds the best peak rate in short trials, and checks the rates around it in long ones."""
    trial = functools.partial(_final_loss, rehearsal, safe_rate)
    long = min(total_steps, LONGEST_TRIAL)
    short = min(long, max(long // _SHORT_TRIAL_SHARE, _SHORTEST_TRIAL))

    losses = _search(functools.partial(trial, updates=short), 2 * safe_rate)
    best = min(losses, key=losses.__getitem__)

    checked = best * _MARGIN
    for slack in _SLACKS:
        loss = trial(checked, long)
        if loss < losses[best] + slack * abs(first_loss - losses[best]) or slack == _SLACKS[-1]:
            break
        checked /= _MARGIN
    if loss == math.inf:
        raise ValueError(
            f"The loss is not finite even at a rate of {checked:.3g}, so no rate is to blame. "
            "Check `x`, `y` and `sample_weight` for NaN and infinity."
        )

    peak = checked / _MARGIN
    if long < total_steps:  # A run that is longer than its trial has more chances to go wrong.
        peak /= _MARGIN
    reasons = [
        "The gradients are noisy, and a cycle's large steps would magnify that. So the rate warms "
        f"up for a quarter of the run, holds at {peak:.3g}, and falls over the last fifth.",
        f"Of {len(losses)} trials of {short} updates on a copy of the weights, the best had a peak "
        f"of {best:.3g}. One of {long} updates at {checked:.3g} took the loss to {loss:.4g}, and "
        "the suggestion keeps a margin below that rate.",
    ]
    return _Suggestion(_trapezoid(safe_rate, peak, total_steps), reasons)


def _search(loss_at: Callable[[float], float], rate: float) -> dict[float, float]:
    """Returns the loss at rates a factor of 2 apart, whose best is well inside them.

    Dead networks tie at any rate that is too high. So it takes two clearly worse results at the
    low end to show that the best is a true one.
    """
    losses = {rate: loss_at(rate)}
    while len(losses) < _MOST_SHORT_TRIALS:
        rates = sorted(losses)
        best = min(rates, key=losses.__getitem__)
        tie = losses[best] + _TIE * abs(losses[best])
        if best == rates[-1]:
            rate = 2 * rates[-1]
        elif any(losses[low] <= tie for low in rates[:2]):
            rate = rates[0] / 2
        else:
            break
        losses[rate] = loss_at(rate)
    return losses


def _final_loss(rehearsal: Rehearsal, first_rate: float, peak: float, updates: int) -> float:
    """Returns the loss after a whole trapezoid from the first weights. NaN counts as infinite."""
    rehearsal.start_over()
    for plan in _trapezoid(first_rate, peak, updates):
        for _ in range(plan.repeats):
            if not math.isfinite(rehearsal.step(1 / plan.max_curvature)):
                return math.inf
    loss = rehearsal.loss()
    return loss if math.isfinite(loss) else math.inf


def _trapezoid(first_rate: float, peak: float, updates: int) -> list[Plan]:
    """Returns a linear warm-up, a plateau and a linear decay, as stairs of constant rates."""
    first_rate = min(first_rate, _HIGHEST_START * peak)
    edges = np.unique(np.linspace(0, updates, _STAIRS + 1).astype(int)).tolist()
    plans = []
    for start, end in itertools.pairwise(edges):
        done = start / updates
        rising = first_rate + (peak - first_rate) * done / _WARMUP
        falling = peak * (1 - done) / _DECAY
        plans.append(_constant(float(min(rising, peak, falling)), end - start))
    return plans
