"""Tests against a real Home Assistant. `make test-home-assistant` installs one and runs them."""

import pytest

from tests.home_assistant.rig import PYTHON, HomeAssistant
from tests.support import Broker

collect_ignore_glob = [] if PYTHON else ["test_*.py"]


@pytest.fixture(scope="session")
def _running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home-assistant")
    broker = Broker(folder)
    broker.start()
    running = HomeAssistant(folder, broker)
    try:
        running.wait_until_ready()
        yield running
    finally:
        running.stop()
        broker.stop()


@pytest.fixture
def home_assistant(_running):
    """Shared, so give each test's battery its own name. A complaint in its log fails the test."""
    yield _running
    assert _running.new_complaints() == []
