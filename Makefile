# Each target installs what it needs into $(VENV). Python 3.11 or later: make run PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run app test lint bench validate

run: $(VENV)/has-app
	$(BIN)/python run.py $(ARGS)

app: $(VENV)/has-offline
	$(BIN)/ad-mesa app $(ARGS)

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not long" $(ARGS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-app
	$(BIN)/python benchmarks/engine.py $(ARGS)

validate: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m long
	$(BIN)/python -m validation

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
