PYTHON ?= python3
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
BIN := .venv/bin
INSTALLED := .venv/.installed
# A worker takes neighbouring tests, which share fixtures and programs, and then helps the other.
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-slow test-all test-solvers lint bench bench-device docs install

demo: $(INSTALLED)
	$(BIN)/jaxrel demo

test: $(INSTALLED)
	$(PYTEST) -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -m "slow and not solvers"

test-all: $(INSTALLED)
	$(PYTEST) -m "not solvers"

# CalculiX comes from Debian's packages. On another system, put ccx on the path first.
test-solvers: $(INSTALLED)
	command -v ccx || $(SUDO) sh -c "apt-get update && apt-get install --yes calculix-ccx"
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[solvers]"
	$(BIN)/python -m pytest -m solvers tests/test_examples.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright jaxrel

bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[bench]"
	$(BIN)/python benchmarks/speed

bench-device: $(INSTALLED)
	$(BIN)/python benchmarks/device.py

docs: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	$(BIN)/mkdocs build --strict --site-dir site

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@
