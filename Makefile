# Every target sets up what it needs in a virtual environment of its own.

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet
export PATH := $(abspath $(BIN)):$(PATH)
CYTHON = $(shell find rbl -name '*.pyx' -o -name '*.pxd')
SOURCES = setup.py pyproject.toml $(CYTHON) $(shell find rbl -name '*.h')
KERNEL_TESTS = $(addprefix $(CURDIR)/tests/,core estimators evidence policies)

.PHONY: demo test lint bench report regret asan clean

demo: $(VENV)/built
	$(BIN)/rbl simulate --rewards binary --sources 200 --seeds 5

test: $(VENV)/with-test
	$(BIN)/pytest

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON) examples/downstream/*.pyx
	$(BIN)/mypy

# A benchmark whose peer is absent skips by name. `make report` installs the peers.
bench: $(VENV)/with-bench
	$(BIN)/pytest benchmarks -rs

report: $(VENV)/with-bench $(VENV)/with-peers
	$(BIN)/python benchmarks/report.py speed scaling accuracy

regret: $(VENV)/with-bench $(VENV)/with-peers
	$(BIN)/python benchmarks/report.py regret

# Needs GCC. Python is not built with the sanitizer, so its runtime is preloaded and leaks ignored.
asan: $(VENV)/with-test
	RBL_SANITIZE=1 $(BIN)/python setup.py --quiet build --build-base build/asan --build-lib build/asan/lib
	cd build/asan/lib && PYTHONPATH=$$PWD ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		$(abspath $(BIN))/python -m pytest --capture=sys -k "not numpy" $(KERNEL_TESTS)

clean:
	rm -rf $(VENV) build dist rbl.egg-info $(shell find rbl -name '*.so')

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: $(SOURCES) | $(BIN)/python
	@echo "Compiling the kernels, which takes a minute or two the first time."
	$(PIP) "setuptools>=70.1" "Cython>=3.1" "numpy>=2" scipy
	$(PIP) --no-build-isolation --no-deps --editable .
	@touch $@

# An extra's packages are read from pyproject.toml, so that asking for one does not rebuild rbl.
$(VENV)/with-%: $(VENV)/built
	$(BIN)/python .ci/requirements.py $* > $@.txt
	$(PIP) --requirement $@.txt
	@touch $@
