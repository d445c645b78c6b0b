PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= --numprocesses 2 --dist worksteal
PYTEST = pytest $(WORKERS) --durations 15
WITH_TOOLS = PATH="$(abspath $(BIN)):$$PATH"
EXACT_ANSWERS := -m "" tests/conformance -k exact_answer

# uv leaves bytecode to the first import. Were it not kept, every process would compile JAX anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo docs lint types colab-env newest-env search calibrate test test-colab test-docs test-examples \
	test-gpu-compile test-gpu-paths test-long test-newest test-slow

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt uv
	$(BIN)/uv pip install --quiet --python $(VENV) --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/smcjax demo

# Any warning, such as a broken link or a page outside the navigation, fails the build.
docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/_site . build/site
	@echo "The site is in build/site/index.html"

test: setup
	$(BIN)/$(PYTEST)

# The manual's code, the notebooks and clean installs.
test-docs: setup
	$(BIN)/$(PYTEST) -m "slow and not example" tests/project

# The docstrings' examples, and the example configs at a small size.
test-examples: setup
	$(BIN)/$(PYTEST) --xla quick -m example

# The other slow tests of CI. test-colab runs the notebooks.
test-long: setup
	$(BIN)/$(PYTEST) -m "slow and not (example or full_size)" --ignore tests/project/test_notebooks.py

test-slow: setup
	$(BIN)/$(PYTEST) -m slow

# The search for faults. With RELEASE, it runs that commit's library in place of this tree's.
SEED ?= 0
PROBLEMS ?= 2000
PROCESSES ?= 1
RELEASED := build/release/$(RELEASE)
search: setup
ifdef RELEASE
	rm -rf $(RELEASED) && mkdir -p $(RELEASED)
	git archive $(RELEASE) smcjax | tar -x -C $(RELEASED)
	git archive $(RELEASE) models experiments configs | tar -x -C $(RELEASED)/smcjax
endif
	$(if $(RELEASE),PYTHONPATH=$(abspath $(RELEASED))) $(BIN)/python tests/search/run.py \
		--seed $(SEED) --problems $(PROBLEMS) --processes $(PROCESSES) $(OPTIONS)

calibrate: setup
	$(BIN)/python tests/search/calibration.py --seed $(SEED) $(OPTIONS)

# Colab's Python and packages, with the wheel installed among them.
COLAB := .venv-colab
colab-env: setup
	rm -rf build/colab
	$(BIN)/uv build --quiet --python $(BIN)/python --out-dir build/colab .
	$(WITH_TOOLS) .ci/colab-env $(COLAB) build/colab/*.whl $(PYTHON)

# tests/core.txt names tests of what the exact answers leave out.
test-colab: colab-env
	$(COLAB)/bin/$(PYTEST) --xla quick $(EXACT_ANSWERS)
	$(COLAB)/bin/$(PYTEST) --xla quick -m "" @tests/core.txt
	$(COLAB)/bin/$(PYTEST) -m "" tests/project/test_notebooks.py

NEWEST := .venv-newest
NEWEST_PYTHON ?= 3.13
newest-env: setup
	$(WITH_TOOLS) .ci/newest-env $(NEWEST) $(NEWEST_PYTHON)

test-newest: newest-env
	$(NEWEST)/bin/$(PYTEST) --xla default $(EXACT_ANSWERS)
	$(NEWEST)/bin/$(PYTEST) --xla quick -m "" @tests/core.txt

# The exact answers and the tests of single parts again, with the code that a GPU would run.
test-gpu-paths: setup
	SMCJAX_PATHS=gpu $(BIN)/$(PYTEST) --xla quick $(EXACT_ANSWERS)
	SMCJAX_PATHS=gpu $(BIN)/$(PYTEST) @tests/gpu/oracle_tests.txt

# XLA's compiler for CUDA needs no GPU, but takes 1 GB, and the counts belong to its version.
GPU_VENV ?= .venv-gpu
GPU_JAX := jax==0.10.2 jax-cuda12-plugin==0.10.2 jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12
$(GPU_VENV)/.installed: pyproject.toml | setup
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(GPU_VENV)
	$(BIN)/uv pip install --quiet --python $(GPU_VENV) $(GPU_JAX) hypothesis pytest pytest-xdist --editable .
	touch $@

test-gpu-compile: $(GPU_VENV)/.installed
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/$(PYTEST) -m gpu_compile tests/gpu

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow the package-dir mapping, so it reads a copy laid out as installed.
types: setup
	rm -rf build/typed && mkdir -p build/typed
	cp -R smcjax build/typed/ && cp -R models experiments configs build/typed/smcjax/
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache smcjax
