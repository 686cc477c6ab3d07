# Every target sets up what it needs in $(VENV). Only Python 3.11+ and make must be there already.

VENV ?= .venv
OUT ?= out
RANKS ?= 2
WORKERS ?= 2
FIGURES ?= $(OUT)/paper
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)

BIN := $(VENV)/bin
MPIEXEC ?= $(BIN)/mpiexec
RUN = $(MPIEXEC) -n $(RANKS) $(BIN)/hpcstoch run
PAPER_JOBS := $(filter-out cost,$(basename $(notdir $(sort $(wildcard jobs/paper/*.toml)))))

.PHONY: help run test lint bench paper
.NOTPARALLEL:

help:
	@echo "make run     a sweep of quenched Ising chains on $(RANKS) MPI ranks, into $(OUT)/quench.h5"
	@echo "make test    the tests in $(WORKERS) processes, with those on 2 and 3 MPI ranks"
	@echo "make lint    ruff, mypy and the layers of imports"
	@echo "make bench   speed beside the baselines, TeNPy and quimb"
	@echo "make paper   the figures and claims of the paper, into $(OUT)/paper"

run: $(VENV)/.has-plot
	@mkdir -p $(OUT)
	$(RUN) jobs/quench.toml -o $(OUT)/quench.h5
	$(BIN)/hpcstoch show $(OUT)/quench.h5

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --numprocesses $(WORKERS) --dist worksteal

lint: $(VENV)/.has-lint $(VENV)/.has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks

# Finished work is kept, so this resumes where it was stopped.
paper: $(VENV)/.has-plot
	@mkdir -p $(OUT)/paper
	@set -e; for job in $(PAPER_JOBS); do \
		echo "== $$job"; $(RUN) jobs/paper/$$job.toml -o $(OUT)/paper/$$job.h5; done
	$(MPIEXEC) -n $(RANKS) $(BIN)/hpcstoch cost jobs/paper/cost.toml -o $(OUT)/paper/cost.h5
	$(BIN)/python -m benchmarks.paper $(OUT)/paper --figures $(FIGURES)

$(BIN)/pip:
	$(or $(PYTHON),$(error Python 3.11 or newer was not found; name it with PYTHON=...)) -m venv $(VENV)

# .has-EXTRA records that the package is installed with that extra, and with MPI.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[mpich,$*]'
	@touch $@
