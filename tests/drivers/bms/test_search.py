"""Finding a BMS from its port alone, against made-up packs on a pseudo-terminal."""

import dataclasses
import threading
import time
import tomllib

import pytest

from bmsd_drivers.bms import search as search_module
from bmsd_drivers.bms.search import search
from tests.drivers.bms.made_up import DRIVERS, FACTORY, MadeUpBus, MadeUpPack
from tests.drivers.source_rigs import vedirect_block
from tests.support import run_bmsd


@pytest.fixture
def hurried(monkeypatch):
    """Waits only for a pack that has heard its request, so a slow machine misses no reply."""

    def hurry(bus):
        def ask(port, attempt, patience_s):
            is_heard = any(
                (pack.request(pack.commands[-1]), pack.baud) == (attempt.request, attempt.baud)
                for pack in bus.packs
            )
            quick = attempt._replace(dialect=dataclasses.replace(attempt.dialect, pause_s=0))
            return unhurried(port, quick, 2.0 if is_heard else 0.002)

        monkeypatch.setattr(search_module, "_ask", ask)

    unhurried = search_module._ask
    monkeypatch.setattr(search_module, "LISTEN_S", 0.01)
    return hurry


def found_on(bus, all_packs=True):
    return [pack[:3] for pack in search(bus.port, lambda line: None, all_packs)]


@pytest.mark.parametrize(
    ("driver", "baud", "address"),
    [
        *((driver, *FACTORY[driver]) for driver in DRIVERS),
        ("jk-pb", 115_200, 15),
        ("daly", 9600, 0x80),
        ("seplos", 9600, 3),
        ("pace", 19_200, 0),
        ("pylontech", 9600, 5),
    ],
)
def test_protocol_speed_and_address_are_found(tmp_path, hurried, driver, baud, address):
    with MadeUpBus(tmp_path, MadeUpPack(driver, address, baud), echo=True) as bus:
        hurried(bus)
        assert found_on(bus, all_packs=False) == [(driver, baud, address)]


def test_every_pack_on_a_bus_is_listed(tmp_path, hurried):
    with MadeUpBus(tmp_path, *(MadeUpPack("pace", address) for address in (1, 2, 7))) as bus:
        hurried(bus)
        assert found_on(bus) == [("pace", 9600, address) for address in (1, 2, 7)]


def test_an_echo_that_comes_late_is_neither_a_bms_nor_another_master(tmp_path, hurried):
    class Late(MadeUpBus):
        def send(self, data):
            time.sleep(0.02)
            super().send(data)

    said = []
    with Late(tmp_path, echo=True) as bus:
        hurried(bus)
        assert search(bus.port, said.append) == []
    assert said == ["Nothing at a factory address."]


@pytest.mark.parametrize("talker", ["master", "shunt"])
def test_where_another_talks_nothing_is_sent(tmp_path, monkeypatch, talker):
    monkeypatch.setattr(search_module, "LISTEN_S", 0.5)
    monkeypatch.setattr(search_module, "_MASTER_CYCLE_S", 0.3)
    packs, done = [MadeUpPack("pylontech", address) for address in (2, 3)], threading.Event()

    def talk():
        while not done.wait(0.02):
            for pack in packs:
                bus.master_polls(pack) if talker == "master" else bus.send(vedirect_block(V=1, I=1))

    with MadeUpBus(tmp_path, *packs) as bus:
        (thread := threading.Thread(target=talk)).start()
        try:
            found = found_on(bus)
        finally:
            done.set()
            thread.join()
    heard = [("pylontech", 115_200, 2), ("pylontech", 115_200, 3)]
    assert found == (heard if talker == "master" else [("vedirect", None, None)])
    assert not bus.received


@pytest.mark.parametrize(
    ("source", "exit_code"),
    [(None, 0), ("port = 'rs485'", 0), ("port = 'rs485'\ndriver = 'jk'", 1)],
)
def test_the_probe_prints_the_table_to_use(tmp_path, source, exit_code):
    file = tmp_path / "bmsd.toml"
    file.write_text(f"battery = {{ cell = 'lfp', capacity_ah = 9 }}\n[source]\n{source}")
    with MadeUpBus(tmp_path, MadeUpPack("jbd")) as bus:
        flags = ["--config", file, "--seconds=0.2"] if source else ["--port", bus.port]
        result = run_bmsd("check", "--probe", *flags)
    assert result.returncode == exit_code, result.stderr
    assert "Found jbd at 9600 baud: 52.90 V, -12.3 A" in result.stdout
    table = tomllib.loads(result.stdout.partition("configuration:")[2])
    assert table == {"source": {"driver": "jbd", "port": str(bus.port), "baud": 9600}}


def test_a_missing_port_is_named(tmp_path):
    result = run_bmsd("check", "--probe", "--port", tmp_path / "absent")
    assert (result.returncode, "no such port" in result.stderr) == (2, True)
