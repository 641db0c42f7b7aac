import os

from hypothesis import HealthCheck, settings

# Small matrices gain nothing from threads, and the tests already run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests.support import DATA_DIR, Broker, require

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_state_home(tmp_path_factory):
    """No test may find, or leave, a configuration or a state in the user's home."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state-home"))


@pytest.fixture(scope="session")
def data_dir():
    require(DATA_DIR.is_dir(), f"no real recordings in {DATA_DIR}; set BMSD_DATA")
    return DATA_DIR


@pytest.fixture
def broker(tmp_path):
    """A real broker on a free loopback port, already started."""
    broker = Broker(tmp_path)
    broker.start()
    yield broker
    broker.stop()
