PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal --durations=10

.PHONY: demo test test-slow test-exhaustive test-oldest test-newest test-windows test-arm
.PHONY: other-environments lint benchmarks wheel-check

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.test
	$(PYTEST) -m exhaustive

test-oldest test-newest test-windows test-arm: test-%:
	.ci/environments/$*

other-environments:
	.ci/environments/oldest --version
	.ci/environments/newest --version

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
