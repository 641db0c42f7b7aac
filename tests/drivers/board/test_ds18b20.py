"""DS18B20 probes, in a folder laid out like the kernel's."""

import contextlib
import shutil
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers.board import ds18b20
from bmsd_drivers.board.ds18b20 import Probes, decode
from tests.drivers.board.made_up import w1_slave
from tests.drivers.source_rigs import running
from tests.support import wait_for


@given(st.integers(-55 * 16, 125 * 16))
def test_every_temperature_is_read_back(sixteenths):
    assert decode(w1_slave(sixteenths / 16)) == sixteenths / 16


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (w1_slave(21, "NO"), "checksum"),
        ("", "checksum"),
        ("00 " * 9 + ": crc=00 YES\n", "held low"),
        (w1_slave(127.9375), "lost power"),
        ("50 05 4b 46 7f ff 0c 10 1c : crc=1c YES\n", "lost power"),
    ],
)
def test_known_false_readings_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        decode(text)


@given(st.integers(0, 40), st.text("0123456789abcdef :\n=", max_size=3))
def test_no_damaged_text_gives_an_impossible_temperature(at, junk):
    text = w1_slave(21)
    with contextlib.suppress(ValueError):
        assert -55 <= decode(text[:at] + junk + text[at + len(junk) :]) <= 125


def test_one_lost_probe_takes_the_temperature_away_until_it_returns(tmp_path, monkeypatch, caplog):
    class Run(Probes):
        async def run(self, emit):
            await super().run()

    def plug(name, temperature_c):
        (tmp_path / name).mkdir()
        (tmp_path / name / "w1_slave").write_text(w1_slave(temperature_c))

    def reads(*expected_c):
        wait_for(lambda: probes.temperatures_c(time.monotonic()) == expected_c)

    monkeypatch.setattr(ds18b20, "_PAUSE_S", 0.02)
    monkeypatch.setattr(ds18b20, "_CONVERSION_S", 0.01)
    with running(probes := Run([f"{tmp_path}/28-*"])):
        wait_for(lambda: "dtoverlay=w1-gpio" in caplog.text)
        plug("28-01", 20)
        plug("28-02", -3)
        reads(20, -3)
        shutil.rmtree(tmp_path / "28-02")
        wait_for(lambda: "28-02: not found" in caplog.text)
        reads()
        plug("28-02", -4)
        reads(20, -4)
