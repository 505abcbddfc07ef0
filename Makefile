PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test sweep bounds lint bench soak study clean

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/radar-sim demo

# Most of the time goes in waiting for real processes, so workers help on any machine.
test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal -m "not sweep"

sweep: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal -m sweep

# The kernels are compiled once more for this, and kept beside the usual ones.
bounds: .venv/.dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest tests/bounds.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks

soak: .venv/.dev
	HEALTHY_S=600 $(BIN)/python -m pytest --numprocesses 2 -k healthy_minutes
	$(BIN)/python -m benchmarks soak overload

study: .venv/.dev
	$(BIN)/radar-sim study

clean:
	rm -rf .venv build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch .venv/.installed $@

.venv/.bench: benchmarks/requirements.txt .venv/.dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
