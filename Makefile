PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-containers lint stubs bench

demo: $(READY)
	$(BIN)/fedvi demo

test: $(READY)
	$(BIN)/pytest -q -n auto --dist loadfile

test-containers: $(READY)
	$(BIN)/pytest -q -m containers tests/containers

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	scripts/stubs.sh --check

stubs:
	scripts/stubs.sh

bench: $(READY)
	$(BIN)/python -m benchmarks

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
