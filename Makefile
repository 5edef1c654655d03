PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist worksteal
QUICK := -m "not slow and not exhaustive"

.PHONY: demo docs lint test test-slow test-backends test-all test-lowest quality figures

demo: $(VENV)/.examples-installed
	$(BIN)/python examples/quickstart.py

docs: $(VENV)/.dev-installed
	$(BIN)/python -m mkdocs build

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: $(VENV)/.dev-installed
	$(BIN)/python $(PYTEST) $(QUICK)

test-slow: $(VENV)/.dev-installed
	$(BIN)/python $(PYTEST) -m "slow and not exhaustive"

test-backends: $(VENV)/.dev-installed $(VENV)/.has-torch
	KERAS_BACKEND=jax $(BIN)/python $(PYTEST) $(QUICK) tests/backends
	KERAS_BACKEND=torch $(BIN)/python $(PYTEST) -m "not exhaustive" tests/backends

test-all: $(VENV)/.dev-installed $(VENV)/.has-torch
	$(BIN)/python $(PYTEST)
	KERAS_BACKEND=jax $(BIN)/python $(PYTEST) tests/backends
	KERAS_BACKEND=torch $(BIN)/python $(PYTEST) tests/backends

# The floors in setup.cfg. JAX is left to the resolver, which must fit it to that TensorFlow.
FLOORED := filelock|keras|tensorboard|tensorflow|tensorflow-datasets
LOWEST := $(shell sed -nE 's/^ +($(FLOORED))>=([0-9.]+)$$/\1==\2/p' setup.cfg)

test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --upgrade pip
	.venv-lowest/bin/python -m pip install --editable ".[test]" $(LOWEST)
	.venv-lowest/bin/python $(PYTEST) $(QUICK)

quality: $(VENV)/.dev-installed
	$(BIN)/python $(PYTEST) -p tests.conftest benchmarks/quality

FIGURES := front_page families preconditioned step_cost preconditioned_convex auto_mnist \
	auto_convex eigensolvers detection recovery memory fragile overhead own_pictures paper_mnist paper_cifar

figures: $(VENV)/.benchmarks-installed
	$(BIN)/python -m pip install jax
	mkdir -p build/figures
	rm -f benchmarks/results/*preconditioned.json benchmarks/results/*suggested.json
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.jobs --no-soap > build/figures/jobs.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.jobs.search ablate 20 > build/figures/ablation.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.wide > build/figures/wide.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.large_batch > build/figures/large_batch.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.released > build/figures/released.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.step_cost > build/figures/step_cost_on_jax.md
	KERAS_BACKEND=jax $(BIN)/python -m benchmarks.hard_cases > build/figures/hard_cases.md
	for name in $(FIGURES); do $(BIN)/python -m benchmarks.$$name > build/figures/$$name.md || exit; done
	$(BIN)/python examples/quadratic.py --workdir=docs/images > build/figures/quadratic.md
	$(BIN)/python examples/counterexamples.py --workdir=docs/images > build/figures/counterexamples.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.%-installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@

$(VENV)/.has-torch: | $(BIN)/python
	$(BIN)/python -m pip install torch==2.13.0
	touch $@
