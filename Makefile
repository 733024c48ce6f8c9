# make run     the semicircle from end to end: basis, 10,000 samples, pictures (in build/run)
# make test    ruff, mypy, import-linter and pytest
# make test-s3 the stores against a real S3 server, MinIO, on loopback; micromamba installs it, or give MINIO=path
# make study   the same chain and a report for a file of your own: make study GEO=part.geo MODES=50
# make bench   time and memory beside scikit-fem, NGSolve and LaPy
# make paper   every experiment of the method's paper, in about 45 minutes
# make nafems  NAFEMS's six vibration cases and two of stress; METHOD=fem or block chooses the solver
# make wheel   installs a wheel, and the git checkout, in new environments and runs both commands

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
RUN := build/run
MINIO ?= build/minio/bin/minio

.DEFAULT_GOAL := run
.DELETE_ON_ERROR:
.PHONY: run setup test test-s3 lint bench nafems wheel clean

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable '.[test]'
	sh pipelines/system-libraries.sh $(BIN)/python
	touch $@

$(READY)-bench: $(READY)
	$(INSTALL) --editable '.[bench]'
	touch $@

$(READY)-s3: $(READY)
	$(INSTALL) --editable '.[s3]'
	touch $@

run: $(RUN)/modes.png $(RUN)/spectrum.png $(RUN)/errors.png

$(RUN)/basis.zarr/zarr.json: pipelines/domains/semicircle.geo | $(READY)
	mkdir -p $(RUN)
	$(BIN)/basisgen build $< -o $(@D) --force

$(RUN)/modes.png: $(RUN)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) -o $@

$(RUN)/spectrum.png: $(RUN)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) --kind spectrum -o $@

$(RUN)/errors.png: $(RUN)/basis.zarr/zarr.json
	$(BIN)/galerkin solve $(<D) --samples 10000 --plot $@

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

build/minio/bin/minio:
	@command -v micromamba >/dev/null || { echo "Install micromamba, or give MINIO=path/to/minio." >&2; exit 1; }
	micromamba create --quiet --yes --prefix $(CURDIR)/build/minio --override-channels --channel conda-forge minio-server

test-s3: $(READY)-s3 $(MINIO)
	$(BIN)/python pipelines/with_minio.py $(MINIO) $(BIN)/python -m pytest -q tests/s3

BENCHMARKS := domains parts meshes eigenvalues scaling p_harmonic families boxes sampling random_medium
bench-eigenvalues: ARGUMENTS := build/bench/error-against-time.png
bench-parts bench-meshes: ARGUMENTS = $(FILES)

# One at a time, on an idle machine. `make bench-sampling` runs one alone.
bench:
	$(MAKE) -j1 $(BENCHMARKS:%=bench-%)

bench-%: $(READY)-bench
	mkdir -p build/bench
	$(BIN)/python -m benchmarks.$* $(ARGUMENTS) > build/bench/$*.md
	cat build/bench/$*.md

nafems: $(READY)
	$(BIN)/python -m pipelines.nafems $(METHOD)

wheel: $(READY)
	sh pipelines/check-install.sh $(BIN)/python

clean:
	rm -rf build

include pipelines/study.mk
include pipelines/paper/paper.mk
