PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench readers

run: .venv/run.stamp
	@$(BIN)/python scripts/demo.py "$$DIR"

# The tests start hundreds of processes, each of which might otherwise compile the source again.
test: .venv/dev.stamp
	$(BIN)/python -m compileall -q archive
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Too slow for `make test`. They need ../shared.
readers: .venv/readers.stamp
	$(BIN)/python -m pytest tests/desi_readers.py
	$(BIN)/python -m tests.tables ../shared/samples ../shared/wild/files

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
