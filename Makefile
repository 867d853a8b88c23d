# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
CXX ?= c++
BUILD_FLAGS ?=

BIN := $(VENV)/bin
SOURCES := meson.build meson.options pyproject.toml $(shell find src csrc -type f)
CPP_FILES := $(wildcard csrc/*.cpp csrc/*.hpp csrc/sitr/*.hpp tests/cpp/*.cpp)
CHECK_FLAGS := -std=c++17 -pthread -Icsrc -Wall -Wextra -Wpedantic -Wshadow -Werror
CHECKS := $(basename $(notdir $(wildcard tests/cpp/*.cpp)))
SANITIZE := -O0 -g1 -fno-sanitize-recover=all
SHIFTS ?= 1 2 3

# Given a VENV or a PYTHON, test-released and test-seeds use it as it is, and install nothing.
ifneq ($(origin VENV),file)
TESTER := $(BIN)/python
else ifneq ($(origin PYTHON),file)
TESTER := $(PYTHON)
else
TESTER := $(BIN)/python
test-released test-seeds: $(VENV)/with-test
endif

.DEFAULT_GOAL := demo
.PHONY: demo test test-released test-seeds lint sanitize test-arm test-packaging test-oldest
.PHONY: bench studies clean

demo: $(VENV)/with-plot
	$(BIN)/sitr demo

# The workers have the cores, so a test uses more threads only if it asks. Those of hosts need BLAS's.
test: $(VENV)/with-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --ignore tests/test_hosts.py
	$(BIN)/pytest -q tests/test_hosts.py

# Needs the git history. OPTIONS go to tests/earlier/run.py, and from there to pytest.
test-released:
	$(TESTER) tests/earlier/run.py $(OPTIONS)

# The suite on other data, once for each of SHIFTS. OPTIONS go to pytest.
test-seeds:
	status=0; for shift in $(SHIFTS); do \
	  echo "SITR_SEED_SHIFT=$$shift"; \
	  SITR_SEED_SHIFT=$$shift $(TESTER) -m pytest -q $(OPTIONS) || status=1; \
	done; exit $$status

lint: $(VENV)/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)

sanitize: $(CHECKS:%=build/%-address) $(CHECKS:%=build/%-thread)
	for check in $^; do $$check || exit 1; done

# Needs g++-aarch64-linux-gnu and qemu-user.
test-arm: $(CHECKS:%=build/%-arm)
	for check in $^; do qemu-aarch64 $$check || exit 1; done

test-packaging:
	PYTHON=$(PYTHON) bash .ci/packaging

test-oldest:
	PYTHON=$(PYTHON) bash .ci/oldest

bench: $(VENV)/with-bench
	$(BIN)/python bench/speed.py
	$(BIN)/python bench/corners.py --quick
	$(BIN)/python bench/command_line.py
	$(BIN)/python bench/partitions.py --only scale

studies: $(VENV)/with-bench
	$(BIN)/python bench/paper.py $(OPTIONS)
	$(BIN)/python bench/inference.py $(OPTIONS)
	$(BIN)/python bench/accuracy.py $(OPTIONS)
	$(BIN)/python bench/rivals.py $(OPTIONS)
	$(BIN)/python bench/outcomes.py $(OPTIONS)
	$(BIN)/python bench/as_run.py $(OPTIONS)
	$(BIN)/python bench/calibration.py $(OPTIONS)
	$(BIN)/python bench/specification.py $(OPTIONS)
	$(BIN)/python bench/decisions.py $(OPTIONS)
	$(BIN)/python bench/partitions.py --only agreement $(OPTIONS)
	$(BIN)/python bench/partitions.py --only faint $(OPTIONS)
	$(BIN)/python bench/partitions.py --only weak $(OPTIONS)
	$(BIN)/python bench/partitioned_scores.py $(OPTIONS)
	if [ -n "$$SITR_TRIALS" ]; then $(BIN)/python bench/trials.py $(OPTIONS); fi
	if [ -n "$$SITR_TRIALS" ]; then $(BIN)/python bench/parts.py $(OPTIONS); fi
	if [ -n "$$SITR_BENCHMARKS" ]; then $(BIN)/python bench/benchmarks.py $(OPTIONS); fi

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip

$(VENV)/with-%: $(SOURCES) | $(BIN)/pip
	@echo "Building sitr and installing it in $(VENV). This takes a minute or two."
	$(BIN)/pip install --quiet $(BUILD_FLAGS) ".[$*]"
	touch $@

$(VENV)/linters: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --group lint
	touch $@

build/%-address: tests/cpp/%.cpp $(CPP_FILES)
	mkdir -p build
	$(CXX) $(CHECK_FLAGS) $(SANITIZE) -fsanitize=address,undefined $< -o $@

build/%-thread: tests/cpp/%.cpp $(CPP_FILES)
	mkdir -p build
	$(CXX) $(CHECK_FLAGS) $(SANITIZE) -fsanitize=thread $< -o $@

build/%-arm: tests/cpp/%.cpp $(CPP_FILES)
	mkdir -p build
	aarch64-linux-gnu-g++ $(CHECK_FLAGS) -O2 -static $< -o $@
