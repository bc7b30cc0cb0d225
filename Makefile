# Each target installs what it needs into $(VENV). Python 3.11 or later: make run PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run app test lint docs pictures bench validate

run: $(VENV)/has-library
	$(BIN)/python run.py $(ARGS)

app: $(VENV)/has-offline
	$(BIN)/ad-mesa app $(ARGS)

test: $(VENV)/has-test
	$(BIN)/python -m tests.support.warm_up
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long and not slow" $(ARGS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "The manual is at site/index.html"

pictures: $(VENV)/has-library
	$(BIN)/python -m manual

bench: $(VENV)/has-library
	$(BIN)/python benchmarks/engine.py $(ARGS)

validate: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m long
	$(BIN)/python -m validation

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-library: pyproject.toml | $(BIN)/python
	@echo "Installing ad-mesa and the libraries that it needs into $(VENV). This is done once."
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@echo "Installing ad-mesa with its '$*' extra into $(VENV). This is done once."
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@
