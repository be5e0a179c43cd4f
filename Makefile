# Each target sets up its own virtual environment first. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS := .venv-floors
# Threads only slow small matrices down, above all beside other workers.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test slow share thorough floors bench lint docs pages examples

demo: $(VENV)/plot.installed
	$(BIN)/python -m kalmax.demo

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

thorough: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow or thorough"

# The long tests that every change must pass.
ALWAYS := slow or test_every_method_under or test_saved_files or test_real_data or test_drives
slow: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow or thorough" -k "$(ALWAYS)"

# A share of the other long tests. The seed is the commit's time, so each commit has a share of its own.
SEED ?= $(shell git log -1 --format=%ct 2>/dev/null || echo 0)
share: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --durations 10 tests \
		-m thorough -k "not ($(ALWAYS))" --share $(SEED)

# The oldest NumPy and SciPy have wheels for Python 3.11 and 3.12 only.
floors: $(FLOORS)/installed
	$(FLOORS)/bin/python -m pytest -q $(or $(ARGS),-n 2 --dist worksteal) -m "" \
		tests/test_contract.py tests/compiler -k "every_method or nested_programs or ulps or sets_the_default"

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/dev.installed
	$(BIN)/zensical build --strict --clean

# Run the docs' examples, and put what they print and draw in the pages.
pages: $(VENV)/dev.installed
	$(BIN)/python -m tests.pages $(ARGS)

examples: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m examples

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(FLOORS)/installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --requirement $(FLOORS)/floors.txt --editable . pytest pytest-xdist mpmath
	touch $@
