# Each target sets up what it needs in $(VENV). Python 3.11 or newer is the only requirement.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint check-docs benchmark

demo: $(VENV)/.with-core
	$(BIN)/jaxfilter demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

check-docs: $(VENV)/.with-test $(VENV)/.with-notebooks
	$(BIN)/python -m pytest -n 2 tests/manual/run_*.py

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
