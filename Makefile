PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
UV := .venv-uv/bin/uv

.PHONY: demo test test-slow test-optimised test-unoptimised test-manual test-studies test-newest newest-environment test-minimum lint docs package-check

demo: $(VENV)/.run
	$(BIN)/jaxmatch demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" --unoptimised

test-slow: $(VENV)/.dev
	$(MAKE) -j 2 test-optimised test-unoptimised test-manual

# Each of these is one process, so that a test finds what the one before it compiled.
test-optimised: $(VENV)/.dev
	$(BIN)/pytest -m optimised

test-unoptimised: $(VENV)/.dev
	$(BIN)/pytest -m "slow and not optimised and not study" --unoptimised --ignore tests/manual

test-manual: $(VENV)/.dev
	$(BIN)/pytest -m "slow and not optimised and not study" --unoptimised tests/manual

test-studies: $(VENV)/.dev
	$(BIN)/pytest -m study

test-newest: newest-environment
	$(MAKE) test VENV=.venv-newest

newest-environment: .venv-newest/.chosen

test-minimum: .venv-minimum/.lowest
	.venv-minimum/bin/python tests/release/smoke.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Installs the wheel, then the committed tree from a git URL, and runs the demo of each outside the checkout.
package-check:
	PYTHON=$(PYTHON) bash .ci/package-check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.run

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/python -m pip install --quiet uv

.venv-newest/.chosen: pyproject.toml .ci/newest-environment | $(UV)
	bash .ci/newest-environment $(UV) $(@D)
	touch $@ $(@D)/.dev $(@D)/.run

# Each direct dependency is at the lowest version that pyproject.toml allows. What those depend on is at its newest.
.venv-minimum/.lowest: pyproject.toml | $(UV)
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(UV) pip install --quiet --python $(@D)/bin/python --resolution lowest-direct --requirements pyproject.toml --editable .
	touch $@
