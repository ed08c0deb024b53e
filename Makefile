# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
ACCELERATORS_VENV ?= .venv-accelerators
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-accelerators lint docs docs-serve tutorials bench bench-growth bench-mechanisms

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m slow

# Compiles for an A100 and a TPU v5e, and needs neither. Without TPU_SKIP_MDS_QUERY, libtpu would ask
# a cloud's metadata server.
test-accelerators: $(ACCELERATORS_VENV)/.accelerators
	TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu $(ACCELERATORS_VENV)/bin/pytest \
		--confcutdir tests/accelerators tests/accelerators $(OPTIONS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

docs-serve: $(VENV)/.docs
	$(BIN)/mkdocs serve

# Rewrites the output and the figures in the README and the manual, or in the PAGES that you name.
tutorials: $(VENV)/.docs
	$(BIN)/python -m doctools.output $(PAGES)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.run $(WORKLOADS)

bench-growth: $(VENV)/.bench
	$(BIN)/python -m benchmarks.growth $(WORKLOADS)

bench-mechanisms: $(VENV)/.bench
	$(BIN)/python -m benchmarks.mechanisms $(WORKLOADS)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(ACCELERATORS_VENV)/.accelerators: pyproject.toml tests/accelerators/requirements.txt
	$(PYTHON) -m venv $(ACCELERATORS_VENV)
	$(ACCELERATORS_VENV)/bin/pip install --quiet --editable . -r tests/accelerators/requirements.txt
	touch $@
