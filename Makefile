# Each target makes its own environment in .venv.
PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: demo docs test test-slow test-all test-oldest lint bench

demo: .venv/.base
	$(BIN)/torchbh demo

PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist worksteal --max-worker-restart 0

test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) -m slow

test-all: test test-slow

# A warning, such as a broken link, fails the build.
docs: .venv/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

# What the libraries' versions are most likely to break.
QUICK := tests/test_versions.py tests/test_weights.py tests/recovery/test_recovery.py \
	tests/files/test_problem_files.py tests/files/test_image_formats.py \
	tests/admm/test_unknown_signs.py tests/admm/test_learned.py

test-oldest: .venv-oldest/.done
	OMP_NUM_THREADS=1 .venv-oldest/bin/$(PYTEST) $(QUICK)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/python -m benchmarks.admm.kernels --device $(DEVICE)
	$(BIN)/python -m benchmarks.exact.solver --device $(DEVICE)
	$(BIN)/python -m benchmarks.exact.structured --device $(DEVICE)
	$(BIN)/python -m benchmarks.exact.calibration --device $(DEVICE)
	$(BIN)/python -m benchmarks.admm.projection --device $(DEVICE)
	$(BIN)/python -m benchmarks.exact.sweep --device $(DEVICE) --engine tensor
	$(BIN)/python -m benchmarks.vision.shading --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/.base

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.base .venv/.test .venv/.docs

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@ .venv/.base

.venv-oldest/.done: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[test]"
	touch $@
