PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
DEBIAN_PACKAGES := g++ libsuitesparse-dev libopenblas0-pthread libpetsc-real-dev openmpi-bin
# For example: make bench BENCH="--large --prism-models my/models"
BENCH ?=

.PHONY: demo test lint test-all backends wheel-check bench api clean

demo: .venv/.core
	$(BIN)/sparsemc solve models/tandem.toml --set c=511

test: lint
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-all: backends
	SPARSEMC_REQUIRE_BACKENDS=1 $(MAKE) wheel-check test

backends: .venv/.backends

wheel-check: .venv/.core
	PYTHON=$(PYTHON) bash .ci/check-install

bench: .venv/.bench
	mkdir -p build
	$(BIN)/pytest bench --benchmark-quiet --benchmark-json build/bench.json $(BENCH)
	$(BIN)/python -m bench.report build/bench.json

api: .venv/.test
	$(BIN)/python -m docs.make_api

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/.core

# petsc4py has no wheels, and must match Debian's PETSc, which dictates the old build tools.
.venv/.backends: .venv/.test
	dpkg -s $(DEBIAN_PACKAGES) >/dev/null 2>&1 || { $(SUDO) apt-get update -qq && \
	  $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
	  $(DEBIAN_PACKAGES); }
	$(BIN)/pip install --quiet --editable ".[suitesparse,storm]" mpi4py "cython<3" "setuptools<70" wheel
	PETSC_DIR=$$(echo /usr/lib/petscdir/petsc3.18/*-real) \
	  $(BIN)/pip install --quiet --no-build-isolation --no-deps petsc4py==3.18.5
	touch $@
