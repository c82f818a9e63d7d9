# Each target makes .venv if need be and installs only what it needs, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test faults check-install lint stubs install-test install-lint

demo: .venv/.installed-run
	$(BIN)/mgcc demo hybrid-island $(ARGS)

# The first runs compile the kernels, once for all the test processes. ARGS=-n0 runs the tests in one.
test: install-test
	$(BIN)/mgcc flow three-inverters >/dev/null
	$(BIN)/mgcc transient three-inverters --trip G2 >/dev/null
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

faults: install-test
	$(BIN)/python -m tests.faults.campaign $(ARGS)

check-install:
	PYTHON=$(PYTHON) tools/check_install.sh $(ARGS)

lint: install-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python protos/generate.py --check

stubs: install-lint
	$(BIN)/python protos/generate.py

install-test: .venv/.installed-test
install-lint: .venv/.installed-lint

# pip is the last thing that venv writes, so an interrupted run starts over.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "mgcc needs Python 3.11 to 3.14; name one, as in: make demo PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.$(if $(filter run,$*),,[$*])'
	@touch $@

# Two installs into one environment would collide.
.NOTPARALLEL:
