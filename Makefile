# Every target sets up what it needs in .venv. Needs Python 3.10+ and GCC or Clang.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(shell find kernels -name '*.h' -o -name '*.cpp' -o -name '*.cu')
CXX_SOURCES := $(KERNELS) $(shell find tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
# Test processes run side by side, so each keeps to one thread unless a test asks for more.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

# Packages are installed uncompiled, so each process would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: tools install demo test test-every-way test-oldest test-oldest-numpy lint sanitize package bench \
	gpu-model gpu-first-use wheel-cache mutate-barriers fuzz test-drop-in docs

.venv/tools: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/pip install --quiet --no-compile --group dev
	touch $@

.venv/installed: .venv/tools CMakeLists.txt $(KERNELS)
	$(BIN)/pip install --quiet --no-build-isolation --editable . \
		-C build-dir=build/dev -C cmake.define.TORCHSKETCH_WERROR=$(if $(CI),ON,OFF)
	touch $@

tools: .venv/tools
install: .venv/installed

demo: install
	$(BIN)/python examples/demo.py

test: install
	$(PYTEST)

test-every-way: install
	$(PYTEST) --every-way

# The oldest versions go in folders of their own, which then stand ahead of .venv on the path.
build/oldest: pyproject.toml .venv/tools
	rm -rf $@
	$(BIN)/pip install --quiet --no-compile --no-deps --target $@ --group oldest

# This downloads some gigabytes of CUDA libraries.
build/oldest-torch: pyproject.toml .venv/tools
	rm -rf $@
	$(BIN)/pip install --quiet --no-compile --target $@ --group oldest-torch

# The kernels do not depend on these versions, so one instruction set is enough.
OLDEST_TESTS := --ignore tests/cuda -k "not emulated and not avx"

test-oldest: install build/oldest build/oldest-torch
	PYTHONPATH=$(abspath build/oldest):$(abspath build/oldest-torch) $(PYTEST) $(OLDEST_TESTS)

test-oldest-numpy: install build/oldest
	PYTHONPATH=$(abspath build/oldest) $(PYTEST) $(OLDEST_TESTS) --one-in 48 \
		$(addprefix --ignore tests/,transforms nn distributed runtime test_examples.py test_layout.py) \
		$(addprefix --ignore tests/,compat/test_torch.py sketch/test_decaying_spectra.py) \
		--deselect tests/bench/test_command.py::test_the_quick_run

# The libraries' own tests and samples, on torchsketch.compat.
test-drop-in: install
	$(PYTEST) --every-way tests/compat
	cd build && PYTHONPATH=../tests/compat ../$(BIN)/pytest -q -c /dev/null -p on_compat -p no:cacheprovider \
		--pyargs numpy.linalg.tests.test_linalg scipy.linalg.tests.test_basic scipy.linalg.tests.test_decomp \
		-k "(pinv or lstsq or svd or MatrixRank or eigh or qr) and not (TestQR and test_lwork)"

# Derived GPU times, from counts. docs/gpu-model.md explains them.
gpu-model: install
	PYTHONPATH=tests $(BIN)/python -m gpu_model

# What a first process compiles, and what a second does again.
gpu-first-use: install
	PYTHONPATH=tests $(BIN)/python -m gpu_model.first_use

# The general CUDA kernels, in the folder that wheels then carry.
ARCHITECTURES ?= sm_80 sm_86 sm_89 sm_90
wheel-cache: install
	TORCHSKETCH_CACHE_DIR=kernels/compiled $(BIN)/torchsketch doctor --warm $(ARCHITECTURES)

mutate-barriers: install
	PYTHONPATH=tests $(BIN)/python tests/cuda/mutate_barriers.py $(BARRIERS)

# The file readers under atheris. An input that fails is left in build/fuzz.
FUZZ_SECONDS ?= 600
fuzz: install
	$(BIN)/pip install --quiet --group fuzz
	PYTHONPATH=tests $(BIN)/python tests/fuzz_readers.py build/fuzz/corpus -artifact_prefix=build/fuzz/ \
		-max_total_time=$(FUZZ_SECONDS) -max_len=4096 -timeout=30 -rss_limit_mb=4000

bench: install
	$(BIN)/pip install --quiet --group peers
	$(BIN)/pytest -q benchmarks --benchmark-columns=median,iqr

# Its makers do not publish actionlint on PyPI, so it comes from conda-forge unless it is on the path.
ACTIONLINT := $(or $(shell command -v actionlint),build/actionlint/bin/actionlint)
build/actionlint/bin/actionlint:
	@command -v micromamba > /dev/null || { echo "make lint needs actionlint, or micromamba to fetch it"; exit 1; }
	micromamba create --quiet --yes --prefix $(abspath build/actionlint) --channel conda-forge actionlint

lint: .venv/tools $(ACTIONLINT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/hadolint Dockerfile
	$(ACTIONLINT) .github/workflows/*.yml

docs: install
	rm -rf docs/reference build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/docs/.doctrees docs build/docs

# The CPU kernels under ASan and UBSan, with fresh memory filled with NaN. Linux and GCC.
sanitize: install
	$(BIN)/cmake -S . -B build/sanitize -DTORCHSKETCH_SANITIZE=ON -DPython_EXECUTABLE=$(abspath $(BIN))/python \
		-Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir) $(SANITIZE_OPTIONS) > /dev/null
	$(BIN)/cmake --build build/sanitize --parallel $$(nproc) > /dev/null
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:malloc_fill_byte=255:max_malloc_fill_size=16777216 \
		$(PYTEST) --capture=sys --one-in 16 tests \
		$(addprefix --ignore tests/,bench compat cuda distributed nn test_docstrings.py) --extension=$$(ls build/sanitize/_native*.so)

# Builds an sdist and a wheel from it, then runs that wheel with NumPy alone, outside the checkout.
package:
	rm -rf dist build/package
	$(PYTHON) -m venv build/package
	build/package/bin/pip install --quiet build
	build/package/bin/python -m build --quiet $(PACKAGE_OPTIONS)
	build/package/bin/pip install --quiet --no-compile dist/*.whl
	cd / && $(abspath build/package)/bin/python -I -W error $(abspath tests/installed.py)
