PYTHON ?= python3
BIN := .venv/bin
CONSTRAINTS ?= constraints.txt

.PHONY: install demo test test-systemd test-windows test-lowest lint bench soak

install: .venv/installed

.venv/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(CONSTRAINTS:%=--constraint %) \
		--editable ".[fast,lab,visa,web,dev]" \
		|| { echo "If the tested versions do not suit this Python, take the newest: make install CONSTRAINTS=" >&2; exit 1; }
	touch $@

demo: install
	$(BIN)/risctl demo --readings --seconds 24
	@printf '\nTo watch it in a browser, run: $(BIN)/risctl demo --web\n'

# Idle BLAS threads spin, and take the processors from the other workers.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -rfEs -n 3

# These three need the network and take minutes, so `make test` and CI leave them out.
test-systemd: install
	PYTHON=$(BIN)/python tests/systemd/build-guest.sh build/guest
	$(BIN)/python -m pytest -xv tests/systemd/in_a_guest.py

test-windows: install
	PYTHON=$(CURDIR)/$(BIN)/python tests/windows/build-wine.sh build/wine
	$(BIN)/python -m pytest -v tests/windows/under_wine.py

test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tests/lowest_versions.py > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest/pins.txt --editable .
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/python -m pytest -q -n 3

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports --no-cache

bench: install
	$(BIN)/python benchmarks/solver.py
	$(BIN)/python benchmarks/latency.py
	$(BIN)/python benchmarks/in_step.py
	$(BIN)/python benchmarks/footprint.py
	$(BIN)/python benchmarks/sounding.py
	$(BIN)/python benchmarks/sounding_several.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/rooms.py
	$(BIN)/python benchmarks/csi.py
	$(BIN)/python benchmarks/page.py
	$(BIN)/python benchmarks/objectives.py
	$(BIN)/python benchmarks/learning_several.py
	$(BIN)/python benchmarks/readings.py
	$(BIN)/python benchmarks/csi_stream.py
	$(BIN)/python benchmarks/sweep.py

soak: install
	$(BIN)/python benchmarks/soak.py
