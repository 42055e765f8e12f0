PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BACKEND ?= numpy
ifeq ($(BACKEND),numpy)
BENCHMARKS ?= dense sweep steering accuracy peers nystrom regression gaussian_process cross training layers kernels launches sparse blocks disk papers
else
BENCHMARKS ?= device
endif
# One thread for each test process: the matrices are small.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
FLOORS_PYTEST := $(subst $(BIN),$(VENV)/floors/bin,$(PYTEST))
SKLEARN_TESTS := tests/test_sklearn.py tests/models/test_estimators.py
# Installs skip byte-compiling, so Python has to cache the modules that it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu test-all test-large test-floors lint docs notebooks bench experiments wheel-check

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST)

# On a machine with a GPU, with the packages that it has.
test-gpu:
	$(subst $(BIN)/python,$(PYTHON),$(PYTEST)) -m gpu tests/device

test-all: $(VENV)/.test
	GPUCUR_ALL_CASES=1 $(PYTEST)

# PyTorch, the real CuPy on a stand-in for a GPU, and the slow tests. It installs 4 GB, and needs g++.
test-large: $(VENV)/.test-large $(VENV)/xla-gpu
	GPUCUR_XLA_GPU=$(VENV)/xla-gpu GPUCUR_LIBRARIES=torch,cupy-standin $(PYTEST)
	$(PYTEST) -m large

# The oldest releases that pyproject.toml allows, in an environment of their own.
test-floors:
	$(PYTHON) -m venv $(VENV)/floors
	$(VENV)/floors/bin/pip install -q --no-compile -e ".[test]" \
	  $$($(PYTHON) .ci/floors.py)
	GPUCUR_LIBRARIES=numpy,jax $(FLOORS_PYTEST) $(addprefix --ignore ,$(SKLEARN_TESTS))
	# That scikit-learn's own checks cannot be imported without this setting.
	GPUCUR_LIBRARIES=numpy SCIPY_ARRAY_API=1 $(FLOORS_PYTEST) $(SKLEARN_TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

# Run the notebooks again, and store their output.
notebooks: $(VENV)/.notebooks
	PATH=$(abspath $(BIN)):$$PATH $(BIN)/jupyter execute --inplace examples/*.ipynb

experiments:
	$(MAKE) bench BENCHMARKS=papers

# These two variables, where set, force slower BLAS kernels.
bench: $(VENV)/.bench $(if $(filter cupy torch,$(BACKEND))$(filter launches,$(BENCHMARKS)),$(VENV)/.test-large)
	for name in $(BENCHMARKS); do \
	  env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks.$$name \
	    --backend $(BACKEND) || exit 1; \
	done

# Build a wheel, install it with no extras, and run it away from the checkout.
wheel-check:
	dir=$$(mktemp -d) && trap 'rm -rf $$dir' EXIT && \
	$(PYTHON) -m venv $$dir/env && $$dir/env/bin/pip wheel -q --no-deps -w $$dir . && \
	cd $$dir && env/bin/pip install -q --no-compile gpucur-*.whl && \
	env/bin/python -c "import gpucur; print(gpucur.cur([[1, 2], [2, 4]], 1))" && \
	test -f env/lib/*/site-packages/gpucur/py.typed && \
	env/bin/python -c "import gpucur.sklearn" 2>&1 | grep -F 'pip install "gpucur[sklearn]"'

# XLA's GPU compiler, in a folder of its own: JAX would otherwise look for a device at every start.
$(VENV)/xla-gpu: | $(VENV)/.test-large
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install -q --no-compile --no-deps --target $@ \
	  jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version "nvidia-cuda-nvcc<14" "nvidia-nvvm<14"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each target installs only its own extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
