"""Shows how far a run has come, and how long the rest should take."""

import sys
import time

import rich.console
import rich.progress
import tensorflow as tf

from tf_fractal.trainers import text

_SECONDS_BETWEEN_REDRAWS = 0.5
_SECONDS_BETWEEN_LOG_LINES = 5.0
# The time left follows the speed over this period, which must span several of the slowest updates.
_SPEED_PERIOD_SECONDS = 1800.0


class ProgressLine:
    """A context that shows a live bar on a terminal, and plain lines in a pipe or a log.

    Args:
        total_steps: The number of updates in the run.
        epochs: The number of epochs in the run.
        verbose: Whether to show anything.
    """

    def __init__(self, total_steps: int, epochs: int, verbose: bool) -> None:
        self._total_steps = total_steps
        self._epochs = epochs
        self._verbose = verbose
        self._due_time = 0.0
        console = rich.console.Console()
        self._is_live = verbose and sys.stdout.isatty() and console.is_interactive
        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(bar_width=12),
            rich.progress.TextColumn("{task.description}", markup=False),
            console=console,
            auto_refresh=False,
            speed_estimate_period=_SPEED_PERIOD_SECONDS,
            # rich reprints what it captures on standard output, where a redirection would lose it.
            redirect_stderr=sys.stderr.isatty(),
        )
        self._task_id = self._bar.add_task("compiling the first update", total=total_steps)

    def __enter__(self) -> "ProgressLine":
        if self._is_live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_live:
            self._bar.stop()

    def show(self, done: int, epoch: int, loss: tf.Tensor) -> None:
        """Shows the state after `done` updates, if it is time to or this is the last."""
        now = time.monotonic()
        is_last = done == self._total_steps
        if not self._verbose or (now < self._due_time and not is_last):
            return
        self._bar.update(self._task_id, completed=done)
        # Reading the loss waits for the device, which is why it is not done at every update.
        line = f"update {done}/{self._total_steps}  epoch {epoch}/{self._epochs}"
        line += f"  loss {float(loss):.6g}"
        seconds_left = self._bar.tasks[0].time_remaining
        if seconds_left:
            line += f"  about {text.duration(seconds_left)} left"
        if self._is_live:
            self._bar.update(self._task_id, description=line, refresh=True)
            self._due_time = now + _SECONDS_BETWEEN_REDRAWS
        else:
            print(line, flush=True)
            self._due_time = now + _SECONDS_BETWEEN_LOG_LINES
