"""`InstabilityMonitor`, the callback that records a run, finds its faults and acts on them.

`callback.py` is Keras's side, and makes a `Session` for each `fit`. Start at `Session.after_step`,
which takes each step through three stages:

    record    recorder.py    writes the update down
                history.py       all that outlasts a `fit`, the detectors' state included
                dashboard.py     what TensorBoard shows (event_log.py, log_files.py,
                                 displacement.py)
                curvature.py     the measurements on `curvature_data`
    judge     judge.py       runs the checks, and returns a fault as an `Event` (events.py)
                detector.py      spikes and divergence, from the losses alone (baseline.py,
                                 divergence.py, spikes.py, spike_causes.py)
                stalls.py        a flat loss with a cause in the model
                inspector.py     runs the model on the side to find causes (diagnosis.py,
                                 finding.py, activations.py)
    act       responder.py   stops, raises, warns or recovers
                rollback.py      saves and restores healthy weights
                recovery.py      `on_divergence="recover"`: skips a batch (bad_batches.py), or
                                 lowers the rate (rate_cutter.py, rate_search.py, cuts.py). It also
                                 looks for milder harm (setbacks.py, lost_progress.py)

`rate_cycle.py` tells all three where a step stands in the cycle of learning rates.

How a NaN becomes a skipped batch, under `on_divergence="recover"`:

1. `Session.keeps` asks the dispatcher (`fit/dispatcher.py`) to copy the weights, optimizer state
   and metrics before each step, as `Step.before`.
2. The step runs, and the dispatcher calls `Session.discards`. If several steps run back to back, it
   asks only about the last, and a NaN makes its step the last.
3. `Step.is_finite` is false, so `Judge.diagnose` looks for the NaN in the batch's data. If it is
   not there, it runs the batch again on the weights from before it. Its `Finding` has the cause.
4. `BadBatches.is_bad` blames the batch if the NaN is in its data, or if those weights still do well
   on another batch. Where no cause was found, it does so at most three times in a row. It leaves an
   overflow at one of `AutoFractal`'s rates to that callback.
5. `Responder.skip_batch` reports a "non_finite" event, and then a "recovery" event. If most batches
   have been bad, it stops the run in place of the second. `discards` returns True.
6. The dispatcher restores `Step.before`, and calls no listener's `after_step`.

If step 4 blames the weights, the step goes on to `after_step`. There the judge returns the NaN as a
fault, and `Recovery.roll_back` restores the checkpoint and lowers the rate.

To add a detector:

1. Write a dataclass that takes only numbers, as `StallFinder` does, and test it on lists of losses.
2. Keep it in `History`: in `__init__` and `get_state` to save it, and in `start_over` to reset it.
   An older state lacks it, so read it with `state.get(name, {})`.
3. Give `Judge` a `_check_*` method that feeds it, and call that from `Judge._check_step`, for each
   update or for each window. Return an `Event` to have it treated as divergence is, or pass the
   event to `Recorder.report` only to record it, with `warn=True` to warn as well. A new `kind`
   goes in `events.py`, in `plotting.py` and in the table in `docs/monitor.md`.
4. Every step brings its numbers, but steps may run together. A check that needs the weights or the
   batch at some update, other than at the end of a window, must say so in `Session.step_budget`.
"""

from tf_fractal.monitor.callback import InstabilityMonitor
from tf_fractal.monitor.events import DivergenceError, Event

__all__ = ["DivergenceError", "Event", "InstabilityMonitor"]
