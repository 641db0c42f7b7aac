"""The INA226 and INA228 sources, on made-up chips."""

import itertools
from statistics import median

import pytest

from bmsd.errors import UserError
from tests.drivers.board.made_up import MadeUpIna
from tests.drivers.source_rigs import charge_as, running, source
from tests.support import wait_for

each_chip = pytest.mark.parametrize("model", ["ina226", "ina228"])


@pytest.fixture
def link(monkeypatch):
    def connect(chip, driver=None, **keys):
        monkeypatch.setattr("bmsd_drivers.board.ina.SMBus", lambda: chip)
        return source(driver or chip.model, shunt_ohm=1e-4, interval_s=0.2, **keys)

    return connect


def first(samples, count):
    wait_for(lambda: len(samples) >= count)
    return samples[:count]


@each_chip
def test_a_discharge_is_read_through_the_shunt_and_a_divider(link, model):
    chip = MadeUpIna(model, shunt_v=-0.0123, bus_v=13.25)
    with running(link(chip, voltage_v={"gain": 2})) as samples:
        taken = first(samples, 3)
    assert median(sample.current_a for sample in taken) == pytest.approx(-123, rel=0.05)
    assert taken[0].voltage_v == pytest.approx(26.5, rel=1e-4)


def test_the_ina226_gives_the_mean_of_a_pulsed_load(link):
    class Pulsed(MadeUpIna):
        pulses_v = itertools.cycle([0, 0, 0.03])

        def read_i2c_block_data(self, address, register, size):
            self.shunt_v = next(self.pulses_v) if register == 1 else 0
            return super().read_i2c_block_data(address, register, size)

    with running(link(Pulsed("ina226"))) as samples:
        assert [sample.current_a for sample in first(samples, 2)] == pytest.approx([100, 100])


def test_the_ina228_counts_what_falls_between_readings_and_never_overflows(link):
    chip = MadeUpIna("ina228")
    chip.unseen_v, chip.charge = 0.01, 2**38 - 20_000
    with running(link(chip)) as samples:
        taken = first(samples, 7)
    assert charge_as(taken) / (taken[-1].time_s - taken[0].time_s) == pytest.approx(100, rel=0.1)
    assert chip.charge < 2**37


@each_chip
def test_a_restart_or_a_loose_wire_is_a_gap_and_the_chip_is_set_up_again(link, caplog, model):
    chip = MadeUpIna(model, shunt_v=0.001)
    with running(polled := link(chip)) as samples:
        wait_for(lambda: samples)
        setup = dict(chip.settings)
        chip.restart()
        wait_for(lambda: "has restarted" in caplog.text)
        chip.is_present = False
        wait_for(lambda: "nothing answers" in caplog.text)
        count, chip.is_present = len(samples), True
        assert wait_for(lambda: samples[count:])[0].after_gap
    assert (chip.settings, polled.counters["reconnects"] > 0) == (setup, True)


def test_nothing_is_written_to_a_chip_of_another_kind(link, caplog):
    with running(link(chip := MadeUpIna("ina228"), "ina226")):
        wait_for(lambda: "this is no INA226" in caplog.text)
    assert not chip.written


def test_a_current_beyond_the_range_is_named(link, caplog):
    with running(link(MadeUpIna("ina226", shunt_v=-0.1))):
        wait_for(lambda: "beyond 819.2 A" in caplog.text)


def test_a_missing_bus_is_named(tmp_path, caplog):
    with running(source("ina226", shunt_ohm=0.1, bus=tmp_path / "i2c-1")):
        wait_for(lambda: "switch I2C on" in caplog.text)


def test_a_battery_that_would_destroy_the_chip_is_refused():
    with pytest.raises(UserError, match="do not connect it, and use an INA228"):
        source("ina226", 13, shunt_ohm=0.1)
