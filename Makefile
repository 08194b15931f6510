PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-windows lint bench bench-quick readers

run: .venv/run.stamp
	@$(BIN)/python scripts/demo.py "$$DIR"

# The tests start hundreds of processes, so Python must keep what it compiles. Many of them wait,
# hence one test process more than there are cores.
test: export PYTHONDONTWRITEBYTECODE=
test: export OPENBLAS_NUM_THREADS=1
test: .venv/dev.stamp
	$(BIN)/python -m pytest -n $$(($$(getconf _NPROCESSORS_ONLN) + 1)) --maxprocesses 4 --dist worksteal $(ARGS)

# With an empty FORM, this is the short form that CI runs.
test-windows: FORM ?= --thorough
test-windows: .venv/dev.stamp
	$(BIN)/python -m pytest tests/under_wine.py $(FORM) $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 archive/system
	$(BIN)/lint-imports --no-cache --no-logo

# Too slow for `make test`. They need ../shared.
readers: .venv/readers.stamp
	$(BIN)/python -m pytest tests/desi_readers.py tests/curve_readers.py
	$(BIN)/python -m tests.tables ../shared/samples ../shared/wild/files

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ONLY)

bench-quick: .venv/earlier.stamp
	$(BIN)/python -m benchmarks.quick $(BASE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# To compile every module of every test package would double the time.
.venv/dev.stamp: PIP_OPTIONS := --no-compile

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable '.[$*]'
	touch $@
