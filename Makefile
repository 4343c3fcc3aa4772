PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: train test lint docs pictures bench theseus accuracy cubins aarch64

train: .venv/.train
	$(BIN)/torchlie-train fit $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# To read it: python3 -m http.server --bind 127.0.0.1 --directory build/site
docs: .venv/.docs
	$(BIN)/python -m website.pages
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m zensical build --strict --clean

pictures: .venv/.dev
	$(BIN)/python -m website.pictures

# It writes to runs/bench. With ARGS=--publish it also rewrites the tables of the manual and README.
bench: .venv/.peers
	$(BIN)/python -m benchmarks.speed $(ARGS)

# A rival for the solvers. It builds from source, with a C++ compiler and libsuitesparse-dev.
theseus: .venv/.peers
	$(INSTALL) --no-deps --upgrade --target .venv/theseus torchlie==0.1.0 torchkin urdf-parser-py lxml \
		semantic-version "scikit-sparse<0.5"
	$(INSTALL) --no-deps --upgrade --target .venv/theseus --no-build-isolation theseus-ai==0.2.3

accuracy: .venv/.peers
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

cubins: .venv/.dev
	$(BIN)/python -m tests.backends.cubins --all

# Runs the kernels of ARM machines in an emulator, whose Debian packages it names if they are absent.
aarch64: .venv/.dev
	version=$$($(BIN)/python -c "import llvmlite; print(llvmlite.__version__)"); \
	test -d .venv/aarch64-llvmlite-$$version || $(INSTALL) --no-deps --only-binary :all: \
		--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
		--target .venv/aarch64-llvmlite-$$version llvmlite==$$version
	$(BIN)/python -m pytest tests/backends/aarch64/check.py $(ARGS)

# torch comes first and alone, so that no other package chooses its build.
.venv/.torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	touch $@

.venv/.train: .venv/.torch pyproject.toml
	$(INSTALL) --editable ".[train]"
	touch $@

.venv/.dev: .venv/.train
	$(INSTALL) --editable ".[dev]"
	touch $@

.venv/.docs: .venv/.train
	$(INSTALL) --editable ".[docs]"
	touch $@

# Meta's torchlie has our import name, so it gets a folder of its own.
.venv/.peers: .venv/.dev
	$(INSTALL) --editable ".[peers]"
	$(INSTALL) --no-deps --upgrade --target .venv/meta-torchlie torchlie==0.1.0
	touch $@
