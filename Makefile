PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode

.PHONY: example test lint docs studies installs platforms oldest

example: $(VENV)/.package
	$(BIN)/python docs/examples/high_dimensional.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m zensical build --clean
	$(BIN)/python -m website.check

studies: $(VENV)/.dev
	$(BIN)/python -m validation all --profile quick --fresh $(if $(DROL_BEIJING),--beijing "$(DROL_BEIJING)") \
		$(if $(SOURCES),--sources "$(SOURCES)")

installs: $(VENV)/.dev
	.ci/installs $(BIN)/python

platforms: $(VENV)/.dev
	.ci/platforms $(BIN)/python

oldest: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/oldest
	$(BIN)/uv pip install --quiet --python $(VENV)/oldest --resolution lowest-direct --editable ".[test]"
	$(VENV)/oldest/bin/python -m pytest -q -n 2

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.package: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.package
