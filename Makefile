PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COLAB := .venv-colab
WORKERS ?= --numprocesses 2 --dist worksteal

.PHONY: setup demo docs colab-env test test-colab test-docs test-gpu-compile test-gpu-paths test-long test-slow lint types

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/smcjax demo

# Any warning, such as a broken link or a page outside the navigation, fails the build.
docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/_site . build/site
	@echo "The site is in build/site/index.html"

test: setup
	$(BIN)/pytest $(WORKERS)

# The manual's code, the notebooks and clean installs.
test-docs: setup
	$(BIN)/pytest $(WORKERS) -m slow tests/project -k "not docstring"

# What CI adds to the quick tests: the slow tests, but for examples, long command-line runs and
# the notebooks, which test-colab runs.
LEFT_OUT := docstring or example_configs or batch_runs or deconvolution_commands or profile_of_a_count or test_notebooks
test-long: setup
	$(BIN)/pytest $(WORKERS) -m slow -k "not ($(LEFT_OUT))"

test-slow: setup
	$(BIN)/pytest $(WORKERS) -m slow

# Colab's Python and packages, with the wheel installed among them.
colab-env: setup
	rm -rf build/colab
	$(BIN)/python -m build --quiet --outdir build/colab .
	.ci/colab-env $(COLAB) build/colab/*.whl $(PYTHON)

# tests/core.txt names tests of each main algorithm against an exact answer.
test-colab: colab-env
	$(COLAB)/bin/pytest $(WORKERS) -m "" tests/project/test_notebooks.py @tests/core.txt

# The oracle tests again, with the code that a GPU would run.
test-gpu-paths: setup
	SMCJAX_PATHS=gpu $(BIN)/pytest $(WORKERS) @tests/gpu/oracle_tests.txt

# XLA's compiler for CUDA needs no GPU, but takes 1 GB, and the counts belong to its version.
GPU_VENV ?= .venv-gpu
GPU_JAX := jax==0.10.2 jax-cuda12-plugin==0.10.2 jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12
$(GPU_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install --quiet $(GPU_JAX) hypothesis pytest pytest-xdist --editable .
	touch $@

test-gpu-compile: $(GPU_VENV)/.installed
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/pytest $(WORKERS) -m gpu_compile tests/gpu

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow the package-dir mapping, so it reads a copy laid out as installed.
types: setup
	rm -rf build/typed && mkdir -p build/typed
	cp -R smcjax build/typed/ && cp -R models experiments configs build/typed/smcjax/
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache smcjax
