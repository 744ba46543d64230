# Each target makes its own environment in .venv.
PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/.base
	$(BIN)/torchbh demo

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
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

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.base
