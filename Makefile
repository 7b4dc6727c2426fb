PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
PROGRAMS ?= .programs
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo quick test programs lint reference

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
	"$(BIN)/python" -m tools.kernel_list

quick: lint
	$(MAKE) --no-print-directory test ARGS="-m quick $(ARGS)"

test: $(VENV)/.tests
	"$(BIN)/python" -m compileall -q _halomul balance multiply shared tools  # the tests start hundreds of processes
	"$(BIN)/python" -m pytest --numprocesses $(WORKERS) --dist worksteal $(ARGS)

# The versions that the manual names as tested.
PACKAGES := dftbplus=25.1=nompi* siesta=5.4.2=nompi* cp2k=2024.2=*nompi* abacus=3.10.1 conquest=1.3
package_name = $(firstword $(subst =, ,$(1)))

programs: $(foreach package,$(PACKAGES),$(PROGRAMS)/$(call package_name,$(package))/.installed) $(VENV)/.tests
	HALOMUL_PROGRAMS="$(abspath $(PROGRAMS))" "$(BIN)/python" -m pytest tests/programs --numprocesses $(WORKERS) --dist worksteal $(ARGS)

$(PROGRAMS)/%/.installed:
	@command -v micromamba >/dev/null || { echo "make programs needs micromamba on the PATH, to install the programs from conda-forge" >&2; exit 1; }
	micromamba create --yes --quiet --prefix "$(abspath $(@D))" --override-channels --channel conda-forge "$(filter $*=%,$(PACKAGES))"
	touch $@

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
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich,scalapack,siesta,bench,dev]"
	touch $@
