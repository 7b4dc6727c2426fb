PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint reference

demo: $(VENV)/.runs
	mkdir -p demo
	cd demo && "$(BIN)/python" -m tools example slab --atoms 3000 -o silicon.xyz
	cd demo && "$(BIN)/mpirun" -n 2 "$(BIN)/python" -m tools calibrate silicon.xyz --ra 8.46 --rb 4.23 -o machine.json
	cd demo && "$(BIN)/python" -m balance silicon.xyz --ranks 2 --ra 8.46 --rb 4.23 --machine machine.json -o bundles.json
	cd demo && "$(BIN)/mpirun" -n 2 "$(BIN)/python" -m multiply silicon.xyz --bundles bundles.json --calls 20 --check --report run.json
	cd demo && "$(BIN)/python" -m tools report bundles.json run.json -o report.html
	cd demo && "$(BIN)/python" -m tools example water --atoms 1000 --matrices
	cd demo && "$(BIN)/mpirun" -n 2 "$(BIN)/python" -m multiply density water.H.h5 --accuracy 1meV --method screened --check --report solve.json
	cd demo && "$(BIN)/python" -m tools report solve.json -o solve.html
	@echo "Open demo/report.html and demo/solve.html"

reference: $(VENV)/.runs
	"$(BIN)/python" -m tools.reference > docs/reference.md

test: $(VENV)/.tests
	"$(BIN)/python" -m compileall -q _halomul balance multiply shared tools  # the tests start hundreds of processes
	"$(BIN)/python" -m pytest --numprocesses $(WORKERS) --dist worksteal $(ARGS)

lint: $(VENV)/.tests
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

$(VENV)/.runs: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "halomul needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich]"
	touch $@

$(VENV)/.tests: $(VENV)/.runs
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich,siesta,bench,dev]"
	touch $@
