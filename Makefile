# Every target sets up what it needs in .venv. WORKSPACE.md describes them.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := sh_jax/kernels/native
HOST := $(if $(filter x86_64,$(shell uname -m)),-march=native,-mcpu=native)
TPU_VENV ?= .venv-tpu
TPU := unshare -n $(TPU_VENV)/bin/python -m benchmarks.tpu
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)
KERNEL_TESTS := tests/kernels tests/test_contract.py tests/search
# The install skips the kernels, which BUILD then compiles on the environment's own jaxlib.
INSTALL := SH_JAX_BUILD_LEVELS=none $(BIN)/python -m pip install --quiet --editable
BUILD := $(BIN)/python -m sh_jax.kernels.build --scratch build/kernels
ZIG := $(BIN)/python -m ziglang c++
# Zig, where the machine has no compiler.
COMPILER := $(if $(shell command -v $(firstword $(CXX)) || command -v c++ || command -v clang++),,$(VENV)/.compiler)

.PHONY: sweep kernels test lint bench bench-avx2 reproduce compat tpu tpu-quick
.PHONY: test-avx2 test-portable test-clang test-zig sanitize cross native-checks

# The sweep also runs without the kernels, so a build that fails does not stop it.
sweep: $(VENV)/.demo $(COMPILER)
	-$(BUILD)
	$(BIN)/python scripts/run_sweep.py --config=configs/quick.py $(ARGS)

kernels: $(VENV)/.dev $(COMPILER)
	$(BUILD)

test: kernels
	$(BIN)/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench $(COMPILER)
	$(BUILD)
	$(BIN)/python scripts/benchmark.py --output docs/results/speed.md --plot docs/results/speed.png $(ARGS)

bench-avx2: $(VENV)/.bench $(COMPILER)
	$(BUILD) --levels avx2
	SH_JAX_LEVEL=avx2 FAISS_SIMD_LEVEL=AVX2 $(BIN)/python scripts/benchmark.py --only encode nearest \
		--output docs/results/speed_avx2.md $(ARGS)

tpu: $(TPU_VENV)/.tpu
	$(TPU) --output docs/results/tpu.md $(ARGS)

tpu-quick: $(TPU_VENV)/.tpu
	$(TPU) --quick --chips v5e $(ARGS)

reproduce: $(VENV)/.demo $(COMPILER)
	$(BUILD)
	PATH="$(abspath $(BIN)):$$PATH" bash scripts/reproduce.sh $(ARGS)

test-avx2 test-portable: test-%: $(VENV)/.dev $(COMPILER)
	$(BUILD) --levels $*
	SH_JAX_LEVEL=$* $(BIN)/python $(PYTEST) $(KERNEL_TESTS)

test-clang: $(VENV)/.dev
	CXX=clang++ $(BUILD)
	$(BIN)/python $(PYTEST) $(KERNEL_TESTS)

test-zig: $(VENV)/.dev $(VENV)/.compiler
	CXX="$(ZIG)" $(BUILD)
	$(BIN)/python $(PYTEST) $(KERNEL_TESTS)

sanitize:
	set -e; for target in $(HOST) -DSH_PORTABLE_BYTES=16 -DSH_PORTABLE_BYTES=32 -DSH_PORTABLE_BYTES=64; do \
		$(MAKE) native-checks CHECK_DIR=build/address-$${target#*=} \
			CHECK_FLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all $$target"; \
	done
	$(MAKE) native-checks CHECK_DIR=build/thread CHECK_FLAGS="-O1 -g -fsanitize=thread $(HOST)"

cross:
	$(MAKE) native-checks CHECK_DIR=build/aarch64 CHECK_FLAGS="-O2 -static" \
		CXX=aarch64-linux-gnu-g++ CHECK_RUNNER=qemu-aarch64

# Each tests/kernels/check*.cc is a program that tests the kernels without Python.
CHECK_DIR ?= build/checks
CHECK_FLAGS ?= -O2 $(HOST)
COMPILE = $(CXX) -std=c++17 -ffp-contract=fast -pthread -Wno-psabi -I$(NATIVE) $(CHECK_FLAGS)
HEADERS := $(wildcard $(NATIVE)/*.h $(NATIVE)/*/*.h tests/kernels/*.h)
KERNELS := $(filter-out %bindings.cc,$(wildcard $(NATIVE)/*/*.cc))
OBJECTS := $(KERNELS:$(NATIVE)/%.cc=$(CHECK_DIR)/%.o)
CHECKS := $(patsubst tests/kernels/%.cc,$(CHECK_DIR)/%,$(wildcard tests/kernels/check*.cc))

native-checks: $(CHECKS)
	set -e; for check in $^; do $(CHECK_RUNNER) $$check; done

$(CHECKS): $(CHECK_DIR)/%: tests/kernels/%.cc $(OBJECTS) $(HEADERS)
	$(COMPILE) $< $(OBJECTS) -o $@

$(OBJECTS): $(CHECK_DIR)/%.o: $(NATIVE)/%.cc $(HEADERS) Makefile
	mkdir -p $(@D)
	$(COMPILE) -c $< -o $@

compat:
	bash scripts/compat.sh $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.dev $(VENV)/.bench $(VENV)/.compiler: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

# libtpu has an environment of its own, so that nothing else can load it with a network in reach.
$(TPU_VENV)/.tpu: setup.cfg benchmarks/tpu/requirements.txt
	$(PYTHON) -m venv $(TPU_VENV)
	SH_JAX_BUILD_LEVELS=none $(TPU_VENV)/bin/python -m pip install --quiet --no-compile \
		--editable . -r benchmarks/tpu/requirements.txt
	touch $@
