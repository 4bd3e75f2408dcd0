# PyFlink runs on Python 3.11 and 3.12; take the first of them that works.
PYTHON ?= $(shell for p in python3 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))' 2>/dev/null \
	&& echo $$p && break; done)
BIN := .venv/bin
PORT ?= 8080

# Most tests wait for a server much of the time. A file's tests stay together, and in order.
IN_TWO_LANES := --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test quick bench lint

demo: .venv/.product
	$(BIN)/fleetstream simulate --tracker mix --out demo/fixes.csv --fences-out demo/fences.geojson --overwrite
	$(BIN)/fleetstream replay demo/fixes.csv --fences demo/fences.geojson --out demo/out --overwrite
	$(BIN)/fleetstream up --dir demo/live --port $(PORT) --simulate 150

test: lint
	$(BIN)/python -m testbed.install
	$(BIN)/pytest $(IN_TWO_LANES)

quick: lint
	$(BIN)/pytest $(IN_TWO_LANES) -m "not slow"

bench: .venv/.dev
	$(BIN)/python -m testbed.install
	for part in replay live_rate kinesis_rate live_latency days mqtt outage geo history reports map subscriptions scheduler accuracy; do \
		$(BIN)/python -m benchmarks.$$part || exit 1; done

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "fleetstream needs Python 3.11 or 3.12: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m fleetstream.rules.warm_up
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m fleetstream.rules.warm_up
	@touch $@ .venv/.product
