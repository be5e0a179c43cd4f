# Each target sets up its own virtual environment first. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test thorough bench lint docs examples

demo: $(VENV)/plot.installed
	$(BIN)/python -m kalmax.demo

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

thorough: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m thorough

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

examples: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q -n 2 -m examples

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
