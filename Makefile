PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint reference bench clean

demo: .venv/.demo
	$(BIN)/bmsd demo

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

# After a change to a settings model or to the state message.
reference: .venv/.dev
	$(BIN)/python -m tools.reference docs

# Needs the real recordings in BMSD_DATA. Rewrites the tables in docs/.
bench: .venv/.dev
	$(BIN)/bmsd bench all --write docs

clean:
	rm -rf .venv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bmsd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; echo "On Debian, install python3-venv first."; exit 1; }

# A stamp for each extra, so that the demo does not wait for the development tools.
.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
