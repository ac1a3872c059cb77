PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The test packages are compiled as they are first imported, which must not happen in every process.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-compute test-slow lint

demo: $(VENV)/.core
	$(BIN)/dask-whiten demo

# The kernels are compiled while mypy runs, and so not by both of the later processes.
test: $(VENV)/.test
	$(MAKE) --jobs 2 lint test-compute
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal --durations 15 -m "not slow" --ignore tests/compute

test-compute: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q tests/compute
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q tests/compute

test-slow: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv is several times as fast, but knows nothing of pip's mirrors, or of a local build of PyTorch.
$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --no-deps uv $$(grep -o 'torch==[0-9.]*' $<)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[test]" \
		|| $(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $(VENV)/schemas dask-kubernetes
	touch $@
