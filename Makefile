PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: setup demo test lint export book bench simulations lab app

setup: $(READY)

$(READY): settings.ini setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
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
test: export OPENBLAS_NUM_THREADS = 1
test: lint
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
