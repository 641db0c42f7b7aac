import numpy as np
import pytest

from bmsd.errors import UserError
from bmsd.logs.formats.recording import Shape
from bmsd.logs.reader import open_log, read_log
from bmsd.sample import BmsView, Sample


def table(header, *rows, voltage_v=13.2):
    lines = [f"{time_s},-1,{voltage_v},{row}\n" for time_s, row in enumerate(rows)]
    return f"time_s,current_a,voltage_v,{header}\n" + "".join(lines)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("SOC", ["80", "1", "255"]),
        ("bms_soc", ["0.8", "0.01", ""]),
        ("State of charge", ["80 %", "1 %", "-"]),
        ("soc,soc_sigma,bms_soc", ["0.5,0.1,0.8", "0.5,0.1,0.01", "0.5,0.1,"]),
        ("reference_soc,Battery SoC (%)", ["50,80", "50,1", "50,-1"]),
    ],
)
def test_the_bms_s_soc_becomes_a_fraction(tmp_path, header, rows):
    (tmp_path / "log").write_text(table(header, *rows))
    assert [sample.bms and sample.bms.soc for sample in open_log(tmp_path / "log")] == [
        0.8,
        0.01,
        None,
    ]
    (block,) = open_log(tmp_path / "log").blocks()
    assert np.array_equal(block.bms_soc, [0.8, 0.01, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("header", "row", "voltage_v"),
    [
        ("soc,soc_sigma", "0.5,0.1", 13.2),
        ("true_soc", "0.5", 13.2),
        ("SOC", "0.5", 3.3),
        ("left soc,right soc", "0.5,0.6", 13.2),
    ],
)
def test_a_soc_that_may_not_be_the_bms_s_is_read_only_when_named(read, header, row, voltage_v):
    text = table(header, row, row, voltage_v=voltage_v)
    assert read(text).bms_soc is None
    assert read(text, bms_soc_column="4").bms_soc.tolist() == [0.5, 0.5]


def test_the_soc_can_be_left_out_and_a_wrong_name_is_refused(read):
    assert read(table("SOC", "80"), bms_soc_column="none").bms_soc is None
    with pytest.raises(UserError, match="--bms-soc-column"):
        read(table("SOC", "80"), bms_soc_column="level")


@pytest.mark.parametrize("mean", ["average_cell_voltage", "Cell Voltage", "avgCellVoltage"])
def test_the_mean_of_the_cells_is_not_the_pack_s_voltage(read, mean):
    log = read(f"time,current,{mean},cell_voltage_1,cell_voltage_2\n0,1,3.25,3.2,3.3\n")
    assert log.voltage_v == pytest.approx([6.5])


def test_a_recording_gives_back_all_that_the_bms_said(tmp_path):
    view = BmsView(0.25, False, True, ("cold", "low_cell"), 55.2, 0.0, None)
    views = [view, view, None, BmsView(0.5), view._replace(alarms=())]
    samples = [Sample(float(row), -2.0, 52.0, bms=view) for row, view in enumerate(views)]
    shape = Shape.of(samples[0])
    rows = [shape.row(sample, row, 1.7e9 + row, row) for row, sample in enumerate(samples)]
    (tmp_path / "log").write_text(shape.header() + "".join(rows))
    assert list(open_log(tmp_path / "log")) == samples
    expected = [0.25, 0.25, np.nan, 0.5, 0.25]
    assert np.array_equal(read_log(tmp_path / "log").bms_soc, expected, equal_nan=True)
