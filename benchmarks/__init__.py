"""The measurements behind the figures in the docs. Run one as `python -m benchmarks.<command>`.

Each prints Markdown tables, and some draw a chart in `docs/images`. Most need `TF_FRACTAL_DATA` to
name a folder that holds MNIST and CIFAR-10; see BUILD_NOTES.md. `make figures` runs those whose
figures the docs quote.

Schedules:
    front_page: Draws the README's chart of a cycle and of its gain on a ridge regression.
    families: The worst case of each family of steps.
    worst_case: The time that `theory.worst_case` takes.
    large_batch: `suggest_schedule` against tuned SGD and Nesterov momentum.
    paper_mnist, paper_cifar: The paper's experiments.

`AutoFractal` on plain SGD:
    auto_mnist: Passes to the optimum of MNIST logistic regression, against tuned rivals.
    auto_convex: Distance from the optimum of small convex problems, against a constant rate.
    auto_relu: Training loss of a ReLU network, against tuned rates.
    auto_cost: The time and memory that it adds.
    eigensolvers: The Hessian-vector products that it needs, against SciPy's `eigsh`.

`PreconditionedSGD`:
    jobs: Held-out loss on small, randomly sampled tasks, against tuned Adam and SOAP.
    jobs.search: The effect of each stage of the update, and a search for better settings.
    released: The last release's loss on the same tasks.
    wide: Held-out loss on wide models, against tuned Adam, Muon and SOAP.
    preconditioned: Held-out loss on fixed tasks, fine-tuning among them.
    hard_cases: Held-out loss on badly scaled data.
    fragile: Cases whose outcome depends on the seed, such as GANs.
    preconditioned_convex: Passes to the optimum of linear models, against Newton and L-BFGS.
    step_cost: The time of a step over Adam's, and the size of the state.

`InstabilityMonitor`:
    detection: How often it tells diverged and stalled runs from healthy ones.
    recovery: How near a recovered run ends to one that needed no recovery.
    overhead: The time that it adds to a step.
    memory: The peak memory that it adds.
    long_run: Whether it slows down or grows in a long run.

The trainers, and hardware:
    own_pictures: Accuracy, time and memory of `tf-fractal train` and `predict` on image folders.
    trainer_speed: The trainers' speed against NumPy and a bare `fit`, and their memory estimate.
    gpu_check: Whether a GPU gives the CPU's results.

Shared code:
    tasks/: The type of a task, its families, and the runner that trains and scores one.
    rivals/: SOAP, Muon, and the searches for a rival's best learning rate.
    store, results/: Slow runs, kept so that each is made only once.
    quality/: Comparisons on a few fixed seeds, written as tests.
    common, methods, markdown: Data and models, the names of the methods, and printing.
    profiling, relay: The time and memory of whole runs, and the time of steps.
"""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
