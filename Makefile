PYTHON ?= python3
BIN := .venv/bin
# Two stamps: the demo needs the library alone, and every other target the development tools too.
LIBRARY := .venv/.library-installed
READY := .venv/.installed
AXE := .venv/node_modules/axe-core/axe.min.js

# The tests of `make check`, which must stay under three minutes on two cores. A file is quick only if it is listed.
# These run every estimator: the doctests, the contracts, the seeded numbers, and a sample of every simulated design.
QUICK := quantbook tests/test_conformance.py tests/test_seeded.py tests/test_fingerprints.py
# These check a layer each against something independent, from reading a file to saving a result.
QUICK += $(patsubst %,tests/test_%.py,read_table formulas quantile_solver influence bands did intervals_reference \
	bounds_sharp partial_id plots saving result_index)

.PHONY: setup demo check test lint export book bench simulations lab app

setup: $(READY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(LIBRARY): settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(READY): settings.ini setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $(LIBRARY) $@

# The accessibility checker. Without npm its tests skip, except in CI.
$(AXE): | $(BIN)/python
	-npm install --silent --no-save --ignore-scripts --prefix .venv axe-core@4.11

demo: $(LIBRARY)
	$(BIN)/quantbook demo

export: $(READY)
	$(BIN)/ruff format --quiet
	$(BIN)/python tools/export.py
	$(BIN)/python tools/readme.py

lint: $(READY)
	$(BIN)/python tools/export.py --check
	$(BIN)/python tools/readme.py --check
	$(BIN)/ruff check --quiet
	$(BIN)/ruff format --check --quiet
	$(BIN)/mypy
	$(BIN)/lint-imports

# Two workers share the cores, so each keeps its linear algebra to one thread.
check test: export OPENBLAS_NUM_THREADS = 1

check: lint
	$(BIN)/python tools/run_notebooks.py --changed
	$(BIN)/pytest --quiet --numprocesses 2 $(QUICK)

test: lint $(AXE)
	$(BIN)/python tools/run_notebooks.py
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup

book: $(READY)
	$(BIN)/python -m docs

bench: $(READY)
	$(BIN)/python -m benchmarks

simulations: $(READY)
	$(BIN)/python -m simulations

lab: $(READY)
	$(BIN)/jupyter lab --ip=127.0.0.1 nbs

app: $(READY)
	$(BIN)/python -m quantbook.widgets.app
