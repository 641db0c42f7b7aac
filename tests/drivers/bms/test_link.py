"""The polling link, against made-up packs on a pseudo-terminal."""

import asyncio
import dataclasses
import time
from collections import Counter

import pytest

from bmsd.driver import find_source
from bmsd.errors import UserError
from bmsd_drivers.bms import bus as bus_module
from tests.drivers.bms.made_up import DRIVERS, MadeUpBus, MadeUpPack, text_frame
from tests.drivers.source_rigs import running, settings, source
from tests.support import wait_for

MODELS = [find_source(driver) for driver in DRIVERS]


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(bus_module, "LISTEN_S", 0.02)
    for model in MODELS:
        quick = dataclasses.replace(model.dialect, pause_s=0.005, timeout_s=0.15)
        monkeypatch.setattr(model, "dialect", quick)


def link(bus, driver=None, **keys):
    keys = {"poll_s": 0.1, "series": 16, **keys}
    return source(driver or bus.packs[0].driver, port=bus.port, **keys)


def next_sample(samples):
    """One whose whole round began after this call."""
    count = len(samples)
    wait_for(lambda: len(samples) > count + 1)
    return samples[-1]


class Together:
    """Several sources on one event loop, as in a daemon."""

    def __init__(self, *links):
        self.links = links
        self.samples = [[] for _ in links]

    async def run(self, emit):
        pairs = zip(self.links, self.samples, strict=True)
        await asyncio.gather(*(link.run(samples.append) for link, samples in pairs))


@pytest.mark.parametrize("driver", DRIVERS)
def test_echoed_requests_and_split_replies_give_whole_samples(tmp_path, driver):
    pack = MadeUpPack(driver, allows_charge=False)
    with MadeUpBus(tmp_path, pack, echo=True, chunk_bytes=11) as bus:
        with running(polled := link(bus)) as samples:
            last = next_sample(samples)
        sent = bytes(bus.received)
    for sample in samples:
        assert sample[1:5] == (-12.3, pytest.approx(52.9), 19, pack.cells_v)
        assert sample.bms[:4] == (0.62, False, True, ())
    limits = {"jk": (None, 50, 100), "jk-pb": pack.limits, "pylontech": pack.limits}
    assert last.bms[4:] == limits.get(driver, (None,) * 3)
    assert polled.counters["garbled"] == 0
    for command in pack.commands:
        sent = sent.replace(pack.request(command), b"")
    assert sent == b""


@pytest.mark.parametrize(("driver", "command"), [("jbd", 3), ("pace", 0x44), ("pylontech", 0x92)])
def test_a_late_reply_is_used_and_is_not_taken_for_the_next(tmp_path, driver, command):
    pack = MadeUpPack(driver, allows_charge=False, delay_s={command: 0.2, 0x42: 0.1})
    with MadeUpBus(tmp_path, pack) as bus, running(polled := link(bus)) as samples:
        wait_for(lambda: len(samples) > 1 and polled.counters["unanswered"])
    assert {(s.current_a, s.bms.allows_charge) for s in samples} == {(-12.3, False)}


@pytest.mark.parametrize(
    ("driver", "fault", "command"),
    [("jbd", "refuses", 4), ("pylontech", "refuses", 0x92), ("daly", "ignores", 0x98)],
)
def test_a_command_that_fails_costs_only_its_own_readings(tmp_path, caplog, driver, fault, command):
    pack = MadeUpPack(driver, **{fault: {command}})
    with MadeUpBus(tmp_path, pack) as bus, running(link(bus)) as samples:
        wait_for(lambda: f"command {command:#04x} fails" in caplog.text)
        sample = next_sample(samples)
    assert (sample.current_a, sample.bms.allows_charge) == (-12.3, True)
    assert len(sample.cell_voltages_v) == (0 if driver == "jbd" else 16)
    assert Counter(bus.answered)[pack.address, command] < len(samples)


def test_a_lost_reply_does_not_lift_a_ban_on_charging(tmp_path):
    pack = MadeUpPack("seplos", allows_charge=False)
    with MadeUpBus(tmp_path, pack) as bus, running(link(bus)) as samples:
        wait_for(lambda: samples)
        pack.refuses = {0x44}
        wait_for(lambda: samples[-1].bms.allows_discharge is None)
    assert {sample.bms.allows_charge for sample in samples} == {False}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_valid_frame_of_zeros_is_no_sample(tmp_path, caplog, driver):
    pack = MadeUpPack(driver, current_a=0, cells_v=(0,) * 16, soc=0)
    with MadeUpBus(tmp_path, pack) as bus, running(polled := link(bus)) as samples:
        wait_for(lambda: polled.counters["invalid_readings"])
        assert not samples
    assert "a pack of 0 V" in caplog.text


def test_a_dead_sense_wire_or_probe_is_left_out_and_an_empty_socket_is_no_probe(tmp_path):
    pack = MadeUpPack("jbd", cells_v=(3.3,) * 15 + (0,), probes_c=(18, 20, -273.1))
    with MadeUpBus(tmp_path, pack) as bus, running(link(bus)) as samples:
        assert wait_for(lambda: samples)[0][3:6] == (19, (), (18, 20))
        pack.probes_c = (18, -273.1, -273.1)
        assert next_sample(samples).temperature_c is None


def test_a_daly_with_a_reversed_current_is_named_and_the_key_mends_it(tmp_path, caplog):
    with MadeUpBus(tmp_path, MadeUpPack("daly", sign=-1)) as bus:
        with running(link(bus)):
            wait_for(lambda: "set [source] sign = -1" in caplog.text)
        with running(link(bus, sign=-1)) as samples:
            assert wait_for(lambda: samples)[0].current_a == -12.3


def test_an_unplug_is_a_gap_and_so_is_a_silence(tmp_path, caplog):
    pack = MadeUpPack("jbd")
    with MadeUpBus(tmp_path, pack) as bus, running(link(bus, stale_after_s=0.3)) as samples:
        wait_for(lambda: samples)
        bus.unplug()
        wait_for(lambda: "no such port" in caplog.text)
        count = len(samples)
        bus.plug()
        assert wait_for(lambda: samples[count:])[0].after_gap
        pack.is_on = False
        wait_for(lambda: "gets no answer" in caplog.text)
        count, pack.is_on = len(samples), True
        assert wait_for(lambda: samples[count:])[0].after_gap


def test_the_makers_other_speed_is_found_though_a_pack_is_absent(tmp_path):
    with MadeUpBus(tmp_path, MadeUpPack("seplos", baud=9600)) as bus:
        together = Together(link(bus, address=1), link(bus))
        with running(together):
            assert wait_for(lambda: together.samples[1])[0].current_a == -12.3


def test_a_pace_may_answer_under_another_address(tmp_path):
    class Renamed(MadeUpPack):
        def reply(self, command):
            return dataclasses.replace(MadeUpPack("pace"), address=2).reply(command)

    with MadeUpBus(tmp_path, Renamed("pace")) as bus, running(link(bus)) as samples:
        assert wait_for(lambda: samples)[0].current_a == -12.3


@pytest.mark.parametrize(
    ("driver", "addresses", "wanted", "current_a"),
    [
        ("jk-pb", (1, 2, 0), {"address": 2}, 2),
        ("jk-pb", (0, 1, 2), {}, 1),
        ("jk-pb", (0,), {}, 0),
        ("pace", (1, 2), {"address": 2}, 2),
        ("pylontech", (2, 3), {}, 2),
    ],
)
def test_beside_another_master_it_only_listens(
    tmp_path, monkeypatch, caplog, driver, addresses, wanted, current_a
):
    monkeypatch.setattr(bus_module, "LISTEN_S", 0.5)
    packs = [MadeUpPack(driver, address, current_a=address) for address in addresses]
    with MadeUpBus(tmp_path, *packs) as bus, running(link(bus, **wanted)) as samples:

        def one_cycle():
            for pack in packs:
                bus.master_polls(pack)
            # The other master's own command, whose reply could pass for a pack's alarms.
            if driver == "pylontech":
                bus.send(text_frame(0x20, 2, 0x47, b"\2"))
                bus.send(MadeUpPack(driver, allows_charge=False).reply(0x44))
                bus.send(packs[0].request(0x42) + packs[0].reply(0x42))
            return len(samples) > 3

        wait_for(one_cycle)
        wait_for(lambda: "only listens" in caplog.text)
        time.sleep(0.15)
    assert {(s.current_a, s.bms.allows_charge) for s in samples} == {(current_a, True)}
    assert not bus.received


@pytest.mark.parametrize(
    ("driver", "addresses"), [("pace", (1, 2, 3)), ("jk-pb", (1, 2, 15)), ("daly", (64, 65, 66))]
)
def test_sources_share_a_port_and_outlive_a_pack_and_an_unplug(tmp_path, driver, addresses):
    packs = [MadeUpPack(driver, address, current_a=address) for address in addresses]
    packs[0].delay_s = {packs[0].commands[-1]: 0.17}
    with MadeUpBus(tmp_path, *packs, echo=True) as bus:
        (tmp_path / "other-name").symlink_to(bus.port)
        ports = [bus.port, bus.port, tmp_path / "other-name"]
        links = [
            source(driver, 16, port=port, address=address, poll_s=0.1)
            for port, address in zip(ports, addresses, strict=True)
        ]
        with running(together := Together(*links)):
            wait_for(lambda: all(together.samples))
            packs[0].is_on = False
            bus.unplug()
            counts = [len(samples) for samples in together.samples]
            bus.plug()
            wait_for(lambda: all(len(together.samples[n]) > counts[n] + 1 for n in (1, 2)))
    assert [{s.current_a for s in each} for each in together.samples] == [{a} for a in addresses]


@pytest.mark.parametrize(
    ("driver", "keys", "cause"),
    [
        ("pace", {}, "have the address 1"),
        ("pace", {"address": 2, "baud": 115_200}, "differ in their baud"),
        ("daly", {}, "daly and pace cannot share"),
    ],
)
def test_a_source_that_cannot_share_the_port_is_told_why(tmp_path, caplog, driver, keys, cause):
    with MadeUpBus(tmp_path, MadeUpPack("pace")) as bus:
        first = link(bus)
        with running(first) as samples:
            wait_for(lambda: samples)
        assert cause in settings(driver, port=bus.port, **keys).claim.conflict(first.claim)
        with running(Together(link(bus), link(bus, driver, **keys))):
            wait_for(lambda: "trying again" in caplog.text)


@pytest.mark.parametrize(
    ("driver", "keys", "cause"),
    [
        ("jbd", {"address": 1}, "has no address"),
        ("pylontech", {"address": 1}, "one of 2, 3"),
        ("pace", {"poll_s": 30}, "needs stale_after_s = 75"),
    ],
)
def test_keys_that_cannot_work_are_refused(driver, keys, cause):
    with pytest.raises(UserError, match=cause):
        settings(driver, port="/dev/null", **keys)
