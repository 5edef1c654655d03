"""Finds a schedule for plain SGD by rehearsing the run on a copy of the weights.

With exact gradients, the tuner plans the rehearsal, and the cycles that it accepts become the
schedule. With noisy ones, cycles gain little. The schedule is then a trapezoid (a warm-up, a
plateau and a decay), whose peak rate is found by trial runs.
"""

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
from tf_fractal.auto.tuner_state import LossReference
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import prepare
from tf_fractal.fit import optimizers
from tf_fractal.schedules import SuggestedSchedule
from tf_fractal.steps.plans import Plan
from tf_fractal.threads import one_blas_thread

_MAX_TRIAL_UPDATES = 4000

# Cycles.
_SETTLING_UPDATES = CautiousPlanner.SHORT_LENGTH  # A cycle may need these before it is accepted.
_MAX_REHEARSAL_FACTOR = 2  # Rejected cycles may make the rehearsal this many times longer.

# The trapezoid's shape.
_WARMUP_SHARE = 0.25  # of the run
_DECAY_SHARE = 0.2  # of the run
_MAX_START_SHARE = 1 / 8  # of the peak
_STAIRS = 32

# The search for its peak.
_SHORT_TRIAL_DIVISOR = 4  # A short trial is a quarter of a long one.
_MIN_SHORT_TRIAL_UPDATES = 128
_MAX_SHORT_TRIALS = 16
_TIE_TOLERANCE = 0.02  # of the best loss
_RATE_MARGIN = math.sqrt(2)
_MIN_RATE_SHARE = 1e-3  # of the safe rate. If a trial diverges there, its rate is not to blame.
# How far each long trial may end above the best short one, as a share of that one's fall in the
# loss. It grows, since a lucky short trial may be one that no long one can match.
_LONG_TRIAL_SLACKS = (0.001, 0.004, 0.016, 0.064, 0.25, 1.0)


class _Suggestion(NamedTuple):
    """Holds the plans of a schedule, and the sentences that explain them."""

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
    """Returns a learning-rate schedule with which plain SGD trains this model on this data.

    It rehearses the run on a copy of the model's present weights, so it follows the curvature as
    that changes. The model is left as it was.

    On a full batch it chains fractal cycles, at the cost of little more than one run. With smaller
    batches or dropout it finds a warm-up, a steady rate and a decay, at the cost of two to five
    runs, or more if the run is very short. No trial is longer than 4,000 updates.

    Args:
        model: A compiled model. Its loss is used, and its optimizer is not.
        x: The inputs, as in `fit`, or a finite dataset whose batches are those of the run.
        y: The targets, unless `x` is a dataset.
        total_steps: The number of updates in the run, which is the epochs times the batches in an
            epoch. It may be from 1 to 2**20.
        batch_size: The run's batch size, which `fit` must be given too. None means all the
            examples, and not 32 as in `fit`. It must be None for a dataset.
        sample_weight: A weight for each example, as in `fit`.
        seed: Fixes the trials' order of examples and their dropout masks.

    Returns:
        A schedule for `keras.optimizers.SGD`. Its `summary()` prints the reasons and the cost.

    Raises:
        ValueError: If the model is not compiled or accumulates gradients, or if the loss is not
            finite at any rate.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> x = np.float32([[1, 0], [0, 0.2]])
        >>> y = x.sum(axis=1)
        >>> dense = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
        >>> model = keras.Sequential([keras.Input((2,)), dense])
        >>> model.compile("sgd", "mse")
        >>> schedule = tf_fractal.suggest_schedule(model, x, y, total_steps=32)
        >>> model.compile(keras.optimizers.SGD(schedule), "mse")
        >>> _ = model.fit(x, y, batch_size=len(x), epochs=32, verbose=0)
        >>> model.evaluate(x, y, verbose=0) < 1e-4
        True
    """
    total_steps = checks.cycle_length(total_steps, "total_steps")
    seed = checks.integer("seed", seed, 0)
    batches = _training_batches(x, y, sample_weight, batch_size)
    batches = prepare(model, batches, seed=seed)
    _check_plain_sgd(model)

    rehearsal = Rehearsal(model, batches, seed)
    tuner = Tuner(rehearsal, precision=PRECISION[rehearsal.dtype], exact_planner=CautiousPlanner)
    tuner.start()
    first_loss = tuner.accepted_loss
    safe_rate = tuner.safe_rate
    suggestion = None
    if rehearsal.is_full_batch:
        suggestion = _suggest_cycles(rehearsal, tuner, total_steps)
    if suggestion is None:
        suggestion = _suggest_trapezoid(rehearsal, total_steps, safe_rate, first_loss)

    reasons = [
        f"At the present weights the loss is {first_loss:.4g}, and a constant rate is stable up to "
        f"about {2 * safe_rate:.3g}.",
        *suggestion.reasons,
        *_short_batch_reasons(batches.sizes),
        f"The trials and measurements cost as much as {rehearsal.cost:,.0f} updates, or "
        f"{rehearsal.cost / total_steps:.2g} times the run.",
        f"It is made for these weights, this data and `batch_size={batches.sizes[0]}`, which `fit` "
        "must be given too. For others, ask again.",
    ]
    return SuggestedSchedule(
        1.0, suggestion.plans, reasons=reasons, trial_cost=rehearsal.cost, total_steps=total_steps
    )


def _training_batches(x: Any, y: Any, sample_weight: Any, batch_size: int | None) -> Chunks:
    """Checks the data, and returns it with one chunk for each update."""
    data = given_chunks(x, y, sample_weight, batch_size=batch_size)
    if data.dataset is None:
        if batch_size is None:
            batch_size = data.parts[0].size
        return dataclasses.replace(data, size=batch_size)
    if batch_size is not None:
        raise ValueError(
            "`batch_size` must be None when `x` is a dataset, which makes its own batches. "
            f"Received: batch_size={batch_size}"
        )
    return data


def _short_batch_reasons(sizes: list[int]) -> list[str]:
    """Returns a sentence of advice if an epoch's last batch is less than half as large as usual."""
    if 2 * sizes[-1] >= sizes[0]:
        return []
    return [
        f"An epoch's last batch has only {sizes[-1]} of {sizes[0]} examples, which may hold the "
        "rate down. A batch size that divides the data evenly avoids that."
    ]


def _check_plain_sgd(model: keras.Model) -> None:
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
    accumulation_steps = optimizers.accumulation_steps(optimizer)
    if accumulation_steps > 1:
        raise ValueError(
            "`suggest_schedule` makes an update from each batch, so `model` must be compiled "
            "without gradient accumulation. "
            f"Received: gradient_accumulation_steps={accumulation_steps}"
        )
    departure = optimizers.departure_from_plain_sgd(optimizer)
    if departure:
        warnings.warn(
            f"The model is compiled with {departure}, and the schedule is only for plain SGD. "
            "Compile it again with `keras.optimizers.SGD(schedule)`.",
            stacklevel=4,
        )


def _constant_plan(rate: float, updates: int = 1) -> Plan:
    """Returns a plan that holds one rate for so many updates."""
    return Plan(1 / rate, 1 / rate, cycle_length=1, reverse=False, repeats=updates)


def _suggest_cycles(rehearsal: Rehearsal, tuner: Tuner, total_steps: int) -> _Suggestion | None:
    """Suggests the cycles that the tuner accepts, or None if the gradients prove noisy."""
    trial_updates = min(total_steps, _MAX_TRIAL_UPDATES)
    accepted, rejections = _rehearse_cycles(rehearsal, tuner, trial_updates)
    if not tuner.exact:
        return None

    plans = [decision.plan for decision in accepted]
    last_rate = tuner.safe_rate
    reasons = []
    if accepted:
        last_rate = min(last_rate, 1 / plans[-1].max_curvature)
        curvatures = [decision.curvature for decision in accepted]
        reasons = [
            "Every update sees the same data, so each cycle ends on its largest step. The "
            f"curvature was measured before each, and ran from {min(curvatures):.3g} to "
            f"{max(curvatures):.3g}.",
            f"On a copy of the weights, the cycles took the loss to {accepted[-1].loss:.4g}. Those "
            f"that raised it were left out: {rejections} of {len(plans) + rejections}.",
        ]
    cycle_updates = sum(plan.updates for plan in plans)
    reasons.append(f"From update {cycle_updates} on, the rate is a constant {last_rate:.3g}.")
    if trial_updates < total_steps:
        reasons.append("The rehearsal ended there. `AutoFractal` would go on with cycles.")
    return _Suggestion([*plans, _constant_plan(last_rate)], reasons)


def _rehearse_cycles(
    rehearsal: Rehearsal, tuner: Tuner, updates: int
) -> tuple[list[Decision], int]:
    """Trains under the tuner until its cycles nearly fill `updates`, or the gradients show noise.

    Returns:
        The decisions on the cycles that led to the kept weights, and the number of rejections.
    """
    accepted: list[Decision] = []
    pending: list[Decision] = []  # These had a second chance, and share the next cycle's outcome.
    rejections = 0
    planned_updates = 0
    while tuner.exact and rehearsal.updates < _MAX_REHEARSAL_FACTOR * updates:
        remaining = updates - planned_updates
        if not pending:
            remaining -= _SETTLING_UPDATES
        if remaining < 1:
            break
        rate = tuner.next_place(remaining).multiplier
        decision = tuner.observe(rehearsal.step(rate))
        if decision is None:
            continue
        if decision.outcome == "second_chance":
            pending.append(decision)
        elif decision.outcome == "accepted":
            accepted += [*pending, decision]
            pending = []
        else:
            rejections += 1
            pending = []
        planned_updates = sum(earlier.plan.updates for earlier in accepted + pending)
    return accepted, rejections


def _suggest_trapezoid(
    rehearsal: Rehearsal, total_steps: int, safe_rate: float, first_loss: float
) -> _Suggestion:
    """Finds the best peak rate in short trials, and checks the rates around it in long ones."""
    if rehearsal.short_batch_curvature > 0:
        # Some rates above this one are stable only by chance, so the search must start below them.
        safe_rate = min(safe_rate, 1 / rehearsal.short_batch_curvature)
    run_trial = functools.partial(_trapezoid_loss, rehearsal, safe_rate, first_loss)
    long_updates = min(total_steps, _MAX_TRIAL_UPDATES)
    short_updates = max(long_updates // _SHORT_TRIAL_DIVISOR, _MIN_SHORT_TRIAL_UPDATES)
    short_updates = min(short_updates, long_updates)

    losses = _search_rates(functools.partial(run_trial, updates=short_updates), 2 * safe_rate)
    best_rate = _best_rate(losses)
    checked_rate, checked_loss = _lower_until_good(
        functools.partial(run_trial, updates=long_updates),
        rate=best_rate * _RATE_MARGIN,
        target_loss=losses[best_rate],
        first_loss=first_loss,
        lowest_rate=_MIN_RATE_SHARE * safe_rate,
    )
    if checked_loss == math.inf:
        raise ValueError(
            f"The loss is not finite even at a rate of {checked_rate:.3g}, so no rate is to blame. "
            "Check `x`, `y` and `sample_weight` for NaN and infinity."
        )

    peak = checked_rate / _RATE_MARGIN
    if long_updates < total_steps:  # A run longer than its trial has more chances to go wrong.
        peak /= _RATE_MARGIN
    reasons = [
        "The gradients are noisy, and a cycle's large steps would magnify that. So the rate warms "
        f"up for a quarter of the run, holds at {peak:.3g}, and falls over the last fifth.",
        f"Of {len(losses)} trials of {short_updates} updates on a copy of the weights, the best "
        f"had a peak of {best_rate:.3g}. One of {long_updates} updates at {checked_rate:.3g} took "
        f"the loss to {checked_loss:.4g}, and the suggestion keeps a margin below that rate.",
    ]
    return _Suggestion(_trapezoid(safe_rate, peak, total_steps), reasons)


def _search_rates(loss_at: Callable[[float], float], first_rate: float) -> dict[float, float]:
    """Tries rates a factor of 2 apart until the best is well inside them, and returns each loss.

    Dead networks tie at any rate that is too high. So it takes two clearly worse results at the
    low end to show that the best is a true one.
    """
    losses = {first_rate: loss_at(first_rate)}
    while len(losses) < _MAX_SHORT_TRIALS:
        ascending = dict(sorted(losses.items()))
        rates = list(ascending)
        best_rate = _best_rate(ascending)  # The lowest rate wins an exact tie.
        highest_tie = losses[best_rate] + _TIE_TOLERANCE * abs(losses[best_rate])
        if best_rate == rates[-1]:
            next_rate = 2 * rates[-1]
        elif any(losses[rate] <= highest_tie for rate in rates[:2]):
            next_rate = rates[0] / 2
        else:
            break
        losses[next_rate] = loss_at(next_rate)
    return losses


def _best_rate(losses: dict[float, float]) -> float:
    """Returns the first rate that has the lowest loss."""
    return min(losses, key=lambda rate: losses[rate])


def _lower_until_good(
    loss_at: Callable[[float], float],
    rate: float,
    target_loss: float,
    first_loss: float,
    lowest_rate: float,
) -> tuple[float, float]:
    """Lowers the rate until its loss is near the target. Returns the last rate and its loss."""
    target_fall = abs(first_loss - target_loss)
    for slack in _LONG_TRIAL_SLACKS:
        loss = loss_at(rate)
        while loss == math.inf and rate > lowest_rate:
            rate /= _RATE_MARGIN
            loss = loss_at(rate)
        is_good = loss < target_loss + slack * target_fall
        if is_good or slack == _LONG_TRIAL_SLACKS[-1]:
            break
        rate /= _RATE_MARGIN
    return rate, loss


def _trapezoid_loss(
    rehearsal: Rehearsal, first_rate: float, first_loss: float, peak: float, updates: int
) -> float:
    """Returns the loss after a whole trapezoid from the first weights, or infinity if it diverged.

    Diverged trials must tie, or the search would take the least bad of them for a good one.
    """
    rehearsal.start_over()
    for plan in _trapezoid(first_rate, peak, updates):
        for _ in range(plan.repeats):
            batch_loss = rehearsal.step(1 / plan.max_curvature)
            if not math.isfinite(batch_loss):
                return math.inf
    loss = rehearsal.loss()
    highest_healthy_loss = first_loss + LossReference(first_loss, first_loss).scale
    if math.isfinite(loss) and loss <= highest_healthy_loss:
        return loss
    return math.inf


def _trapezoid(first_rate: float, peak: float, updates: int) -> list[Plan]:
    """Returns a linear warm-up, a plateau and a linear decay, as stairs of constant rates."""
    first_rate = min(first_rate, _MAX_START_SHARE * peak)
    edges = np.linspace(0, updates, _STAIRS + 1).astype(int)
    plans = []
    for start, end in itertools.pairwise(np.unique(edges).tolist()):
        progress = start / updates
        warmup_rate = first_rate + (peak - first_rate) * progress / _WARMUP_SHARE
        decay_rate = peak * (1 - progress) / _DECAY_SHARE
        rate = float(min(warmup_rate, peak, decay_rate))
        plans.append(_constant_plan(rate, end - start))
    return plans
