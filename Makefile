PYTHON ?= python3
BIN := .venv/bin

# Raspberry Pi OS Trixie has Python 3.13. Where this computer has none, micromamba makes one.
PYTHON313 ?= $(or $(shell python3.13 -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null),.python3.13/bin/python3.13)
QUICK_TESTS := tests/test_broker.py tests/base/test_text.py tests/test_api.py tests/test_stored_formats.py \
	tests/daemon/test_config.py tests/daemon/host/test_systemd.py tests/publish/test_mqtt_access.py \
	tests/drivers/bluetooth tests/drivers/test_examples.py

.PHONY: demo test test-3.13 test-home-assistant lint reference bench clean

demo: .venv/.demo
	$(BIN)/bmsd demo

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-3.13: .venv-3.13/.ready
	.venv-3.13/bin/pytest -n 2 -p no:cacheprovider $(QUICK_TESTS)

# Against a real Home Assistant core and Mosquitto, on loopback. Installing it takes minutes.
test-home-assistant: .venv/.dev .venv-home-assistant/.ready
	BMSD_HOME_ASSISTANT_PYTHON="$(CURDIR)/.venv-home-assistant/bin/python" $(BIN)/pytest tests/home_assistant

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
	rm -rf .venv .venv-3.13 .venv-home-assistant .python3.13

.python3.13/bin/python3.13:
	@command -v micromamba >/dev/null || { echo "Install Python 3.13 or micromamba first."; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/.python3.13" --override-channels --channel conda-forge python=3.13

.venv-3.13/.ready: pyproject.toml | $(PYTHON313)
	$(PYTHON313) -m venv .venv-3.13
	.venv-3.13/bin/pip install --quiet --no-compile --editable '.[bluetooth]' hypothesis pytest pytest-timeout pytest-xdist selenium
	touch $@

.venv-home-assistant/.ready: tests/home_assistant/requirements.txt | $(PYTHON313)
	$(PYTHON313) -m venv .venv-home-assistant
	.venv-home-assistant/bin/pip install --quiet --no-compile --requirement $<
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bmsd needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; echo "On Debian, install python3-venv first."; exit 1; }

# A stamp for each extra, so that the demo does not wait for the development tools.
.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
