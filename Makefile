# Each target sets up what it needs, given Python 3.11 and make.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
DATA ?= ../shared/data
BIN := .venv/bin
SOURCE := app flows tasks models expectations data_lake
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode
# With bytecode kept, the many processes that the tests start do not each compile the source.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --dist worksteal

.PHONY: demo test test-slow lint install-check bench paper constraints

demo: .venv/installed
	$(BIN)/flexclear demo demo

test: .venv/installed
	$(PYTEST) -n 2 -m "not slow"

# A third worker, since one spends minutes waiting for the schedule.
test-slow: .venv/installed
	$(PYTEST) -n 3 -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p flexclear
	$(BIN)/lint-imports

install-check: .venv/installed
	bash .ci/install-check

bench: .venv/installed .venv-peers/installed
	$(BIN)/python -m benchmarks --data $(DATA) --peers .venv-peers/bin/python $(ONLY)

paper: .venv/installed
	$(BIN)/python -m docs.paper_page

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt uv

# The editable install links each file, so it is made again when a folder gains or loses one.
.venv/installed: $(BIN)/uv pyproject.toml constraints.txt $(shell find $(SOURCE) -type d -not -name __pycache__)
	$(INSTALL) --python $(BIN)/python -c constraints.txt --reinstall-package flexclear -e ".[dev]"
	touch $@

# PyPSA needs a newer pandas than pandapower allows.
.venv-peers/installed: $(BIN)/uv benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	$(INSTALL) --python .venv-peers/bin/python -r benchmarks/peers.txt
	touch $@

constraints: $(BIN)/uv
	echo uv | $(BIN)/uv pip compile --quiet --no-header --no-annotate --all-extras pyproject.toml - -o constraints.txt
