PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint published reference notebooks

demo: $(VENV)/.installed
	$(BIN)/pflow-jax run studies/rts79-overload.toml

# The two processes fill the cores.
test: export PFLOW_JAX_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q pflow_jax
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 -m slow

published: $(VENV)/.installed
	$(BIN)/python -m benchmarks.published

reference: $(VENV)/.installed
	$(BIN)/python docs/make_reference.py

# Stores each notebook with its outputs, so that it can be read without being run.
notebooks: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False notebooks/*.ipynb

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
