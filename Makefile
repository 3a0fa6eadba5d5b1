PYTHON ?= python3
TESTS ?= not slow and not system
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: install demo test test-slow test-system lint constraints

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
	$(PYTEST) -m system

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins what .venv holds now. torch picks its own GPU libraries, which differ between platforms.
constraints:
	$(BIN)/python -m pip list --format=freeze --exclude-editable | grep -viE '^(pip|setuptools|triton|nvidia-.*|cuda-.*)==' > constraints.txt
