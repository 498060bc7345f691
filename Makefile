# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= $(VENV)-lowest
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-lowest lint docs bench

demo: $(VENV)/has-package
	$(BIN)/floe track fram-strait --smooth --hold-out 0.2 --out out/filled.csv --plot out/map.png
	$(BIN)/floe eval --backend cn
	$(BIN)/floe assimilate --backend cn --plot out/demo.png
	@echo "The figures are out/map.png and out/demo.png."

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4

# The oldest versions that pyproject.toml allows, in an environment of their own. pip cannot choose
# them, so each lower bound becomes a pin. TESTS=tests/cli runs a part.
test-lowest: $(LOWEST)/has-dev
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest --quiet $(TESTS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/speed.py out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Run make PYTHON=python3.11.")'
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/has-dev: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n 's/.*"\([A-Za-z0-9_-]*\)[][a-z]*>=\([0-9.]*\)"[],].*/\1==\2/p' $< | grep -v setuptools > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[dev]'
	@touch $@

$(VENV)/has-package: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@
