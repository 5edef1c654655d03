"""The tasks that optimizers are compared on, and the code that runs them.

A `Task` is data, a network, a loss and a length of run. A `Runner` trains it through `fit` and
scores it. There are five families of tasks:

| Family | Holds |
|---|---|
| `small.small_task(seed)` | Ordinary small models on real data, sampled at random |
| `wide.wide_task(seed)` | Wide models that see each example once, sampled at random |
| `large_batch.large_batch_task(seed)` | Full and large batches, sampled at random |
| `fixed.SUITE` | Pretrained models, noiseless data, a long run and a wide transformer |
| `hard.hard_tasks()` | Badly scaled features and targets, and very small data sets |

A seed gives the same task on every machine. A design comes to fit any list of tasks that it is
tried on, so judge a changed design on a range of seeds that nobody has run.

A task's name is its key in `benchmarks/results`, so its wording must not change.

For searches that need many runs of one task, `harness` is a faster stand-in for `fit` on JAX.
"""

from benchmarks.tasks.runner import Runner
from benchmarks.tasks.task import Batching, Task

__all__ = ["Batching", "Runner", "Task"]
