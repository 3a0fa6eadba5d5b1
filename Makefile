PYTHON ?= python3
TESTS ?= not slow and not system
BENCH ?= whole_process frozen core orchestration growth million precision
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow test-system lint bench constraints

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "eacp needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install $(PIP_FLAGS) --constraint constraints.txt --editable '.[auth,corruptions,hf,postgres,ray,wilds,dev]'
	@touch $@

demo: install
	@$(BIN)/eacp demo

test: install
	$(PYTEST) -m '$(TESTS)'

test-slow: install
	$(PYTEST) -m slow

test-system: install
	$(PYTEST) --numprocesses 1 -m system

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install .venv/rivals
	@set -e; for name in measuring $(BENCH); do PYTHONPATH=.venv/rivals $(BIN)/python benchmarks/speed/$$name.py; echo; done

# Kept apart, and without their dependencies: .venv has those that the benchmark uses.
.venv/rivals: | install
	$(BIN)/python -m pip install --quiet --no-deps --target $@ mapie==1.6.0 torchcp==1.2.1

# Pins what .venv holds now. torch picks its own GPU libraries, which differ between platforms.
constraints:
	$(BIN)/python -m pip list --format=freeze --exclude-editable | grep -viE '^(pip|setuptools|triton|nvidia-.*|cuda-.*)==' > constraints.txt
