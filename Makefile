PYTHON ?= python3
TESTS ?= not slow and not system
BENCH ?= whole_process frozen text core files orchestration growth million precision
FLOOR_TESTS ?= -m 'not system'
# Python compiles the modules that get imported, which is quicker than compiling them all.
PIP_FLAGS ?= --no-compile
BIN := .venv/bin
EXTRAS := auth,corruptions,demo,hf,postgres,ray,wilds,dev
PIP_INSTALL = $(@D)/bin/python -m pip install $(PIP_FLAGS)
# Turns each "name[extra]>=1.2" of a pyproject.toml into name==1.2.
FLOORS := sed -nE '/^requires/d; s/.*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p'
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow test-system test-core test-floors lint reference bench constraints

install: .venv/.installed

.venv/pyvenv.cfg .venv-core/pyvenv.cfg .venv-floors/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "eacp needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)

.venv/.installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(PIP_INSTALL) --constraint constraints.txt --editable '.[$(EXTRAS)]'
	@touch $@

# Not editable, as only the wheel works beside a user's own flows and tasks.
.venv/.demo: pyproject.toml constraints.txt $(shell find eacp flows tasks -name __pycache__ -prune -o -type f -print) | .venv/pyvenv.cfg
	$(PIP_INSTALL) --constraint constraints.txt '.[demo]'
	@touch $@

# It does not replace the editable install, on which the tests rely.
demo: $(if $(wildcard .venv/.installed),install,.venv/.demo)
	@$(BIN)/eacp demo

test: install
	$(PYTEST) -m '$(TESTS)'

test-slow: install
	$(PYTEST) -m slow

test-system: install
	$(PYTEST) --numprocesses 1 -m system

# These test the installed eacp-core, not the checkout, so it is built anew each time.
test-core: .venv-core/.installed
	.venv-core/bin/python -m pip install --quiet --no-deps --force-reinstall ./deployments/core
	.venv-core/bin/pytest --override-ini pythonpath=tests/support tests/test_core.py tests/eacp/conformal

.venv-core/.installed: deployments/core/pyproject.toml | .venv-core/pyvenv.cfg
	$(FLOORS) $< > $(@D)/floors.txt
	$(PIP_INSTALL) --constraint constraints.txt pytest hypothesis
	$(PIP_INSTALL) --requirement $(@D)/floors.txt
	@touch $@

test-floors: .venv-floors/.installed
	.venv-floors/bin/pytest $(FLOOR_TESTS)

.venv-floors/.installed: pyproject.toml | .venv-floors/pyvenv.cfg
	$(FLOORS) $< > $(@D)/floors.txt
	$(PIP_INSTALL) --constraint $(@D)/floors.txt --editable '.[$(EXTRAS)]'
	@touch $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: install
	$(BIN)/python docs/make_reference.py

bench: install .venv/rivals
	@set -e; for name in measuring $(BENCH); do PYTHONPATH=.venv/rivals $(BIN)/python benchmarks/speed/$$name.py; echo; done

# Kept apart, and without their dependencies: .venv has those that the benchmark uses.
.venv/rivals: | install
	$(BIN)/python -m pip install --quiet --no-deps --target $@ mapie==1.6.0 torchcp==1.2.1

# Pins what .venv holds now. torch picks its own GPU libraries, which differ between platforms.
constraints:
	$(BIN)/python -m pip list --format=freeze --exclude-editable | grep -viE '^(pip|setuptools|triton|nvidia-.*|cuda-.*)==' > constraints.txt
