"""Made-up packs under the real daemon, with only `port` set."""

import csv
import gzip

import pytest

from tests.drivers.bms.made_up import DRIVERS, PASSWORD, MadeUpBus, MadeUpPack
from tests.drivers.board.made_up import w1_slave
from tests.drivers.source_rigs import vedirect_block
from tests.support import Daemon, Subscriber, wait_for

STATE = "bmsd/battery/state"


def config(broker, source):
    return f"""
        battery = {{ cell = "lfp", capacity_ah = 280, series = 16 }}
        mqtt = {{ port = {broker.port}, interval_s = 0 }}
        recorder = {{ folder = "logs" }}
        [source]
        {source}
    """


@pytest.mark.parametrize("driver", DRIVERS)
def test_its_readings_and_its_own_view_are_published_and_recorded(tmp_path, broker, driver):
    pack = MadeUpPack(driver, allows_charge=False, cell_is_high=True)
    with (
        MadeUpBus(tmp_path, pack, echo=True) as bus,
        Subscriber(broker.port) as heard,
        Daemon(tmp_path, config(broker, f"driver = '{driver}'\nport = '{bus.port}'")) as daemon,
    ):
        state = wait_for(lambda: heard.documents(STATE), 60)[0]
        assert daemon.stop() == 0
    assert (state["current_a"], state["temperature_c"]) == (-12.3, 19)
    assert state["voltage_v"] == pytest.approx(52.9)
    view = state["bms"]
    assert (view["soc"], view["allows_charge"]) == (0.62, False)
    [alarm] = view["alarms"]
    assert alarm.endswith("high_voltage")
    [recording] = (tmp_path / "logs").glob("*")
    text = gzip.decompress(recording.read_bytes()).decode()
    assert alarm in next(csv.DictReader(text.splitlines())).values()
    assert PASSWORD.decode() not in daemon.log + text


def test_a_shunt_a_bms_and_a_probe_make_one_battery(tmp_path, broker):
    for folder in ("shunt", "28-01"):
        (tmp_path / folder).mkdir()
    (tmp_path / "28-01/w1_slave").write_text(w1_slave(-4.5))
    source = f"""
        driver = "vedirect"
        port = "shunt/rs485"
        ds18b20 = "{tmp_path}/28-*"
        cells_from = {{ driver = "jbd", port = "rs485", poll_s = 0.2, stale_after_s = 1 }}
    """
    with (
        MadeUpBus(tmp_path, MadeUpPack("jbd")) as bms,
        MadeUpBus(tmp_path / "shunt") as shunt,
        Subscriber(broker.port) as heard,
        Daemon(tmp_path, config(broker, source)) as daemon,
    ):

        def state_with(bms_soc):
            shunt.send(vedirect_block(V=52_900, I=-10_000))
            latest = heard.documents(STATE)[-1:]
            is_it = latest and (latest[0].get("bms") or {}).get("soc") == bms_soc
            return is_it and latest[0]["temperature_c"] == -4.5 and latest[0]

        assert wait_for(lambda: state_with(0.62), 60)["current_a"] == -10
        bms.unplug()
        wait_for(lambda: state_with(None) and "counting goes on without its cells" in daemon.log)
