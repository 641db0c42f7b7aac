"""A shunt's samples with a BMS's cells."""

import time
from pathlib import Path

import pytest

from bmsd.daemon.config import parse_source
from bmsd.daemon.joining import SecondSource
from bmsd.errors import UserError
from bmsd.sample import BmsView, Sample

SHUNT = {"driver": "vedirect", "port": "a", "stale_after_s": 2}
BMS = {"driver": "jbd", "port": "b"}
FROM_SHUNT = Sample(0, -10.0, 13.2, 30.0, bms=BmsView(0.9, alarms=("low_soc",)))
FROM_BMS = Sample(
    0, -8.0, 13.1, 12.0, (3.2, 3.3, 3.3, 3.4), bms=BmsView(0.4, False, True, ("hot",))
)


def second(under_charger=False):
    _, settings = parse_source(SHUNT | {"cells_from": BMS}, Path("a.toml"))
    return SecondSource(None, (settings.for_charger() if under_charger else settings).cells_from)


def test_the_current_is_the_shunts_and_the_rest_is_the_bmss():
    joined, now_s = second(), time.monotonic()
    joined.take(FROM_BMS, now_s)
    sample = joined.add_to(FROM_SHUNT, now_s + 0.1)
    assert sample[1:5] == (-10, 13.2, 12, FROM_BMS.cell_voltages_v)
    assert sample.bms[:4] == (0.4, False, True, ("hot", "low_soc"))


def test_cells_follow_a_load_that_came_after_they_were_read():
    joined, now_s = second(), time.monotonic()
    joined.add_to(FROM_SHUNT, now_s)
    joined.take(FROM_BMS, now_s + 0.1)
    sample = joined.add_to(FROM_SHUNT._replace(voltage_v=12.8), now_s + 1)
    assert sample.cell_voltages_v == pytest.approx((3.1, 3.2, 3.2, 3.3))


@pytest.mark.parametrize(("under_charger", "age_s"), [(False, 10), (True, 8)])
def test_old_cells_are_dropped_and_a_charger_waits_for_them(under_charger, age_s):
    joined, now_s = second(under_charger), time.monotonic()
    joined.take(FROM_BMS._replace(bms=BmsView(0.4, True)), now_s)
    assert joined.add_to(FROM_SHUNT, now_s + age_s - 0.1).cell_voltages_v
    sample = joined.add_to(FROM_SHUNT, now_s + age_s + 0.1)
    assert (sample.current_a, sample.cell_voltages_v, sample.bms.soc) == (-10, (), None)
    assert sample.bms.allows_charge is (False if under_charger else None)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"driver": "simulator"}, "does not watch a real battery"),
        ({"driver": "jbd"}, r"\[source.cells_from\] port: missing"),
        ("jbd", r"\[source.cells_from\] driver: missing"),
    ],
)
def test_a_second_source_that_cannot_work_is_refused(table, cause):
    with pytest.raises(UserError, match=cause):
        parse_source(SHUNT | {"cells_from": table}, Path("a.toml"))
