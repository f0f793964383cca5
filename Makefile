PYTHON ?= python3
VENV ?= .venv
OUT ?= out
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal --durations=10
IF_XDIST = $(shell $(PYTHON) -c "import xdist" 2>/dev/null && echo --numprocesses=auto --maxprocesses=16 --dist=worksteal)

.PHONY: demo test test-slow test-exhaustive test-oldest test-newest test-windows test-arm
.PHONY: test-releases test-pretend-card test-cuda benchmark-cuda other-environments lint benchmarks wheel-check

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.test
	$(PYTEST) -m exhaustive

test-oldest test-newest test-windows test-arm test-releases test-pretend-card: test-%:
	.ci/environments/$*

# These two take the Python at hand and install nothing.
test-cuda:
	@$(PYTHON) -c 'import sys, torch; torch.cuda.is_available() or sys.exit("$(PYTHON) finds no card; name another in PYTHON")'
	$(PYTHON) -m pytest $(IF_XDIST) -rfEs --durations=10 -m "cuda and not exhaustive" tests

benchmark-cuda:
	$(PYTHON) -m benchmarks card --device cuda --output $(OUT)

other-environments:
	.ci/environments/oldest --version
	.ci/environments/newest --version
	.ci/environments/pretend-card --version

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.test
	$(BIN)/python -m benchmarks

wheel-check:
	.ci/check-install wheel

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
