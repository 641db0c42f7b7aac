"""Frames to samples: the presets, other people's DBC files, and the joining of signals."""

import json
import math

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd.sample import BmsView
from tests.drivers.source_rigs import (
    charge_as,
    frame,
    ivt_frame,
    low_voltage_frame,
    readings,
    source,
    steps_s,
)
from tests.support import ROOT

EXAMPLE = {
    "dbc": ROOT / "config/example.dbc",
    "current_a": "PackCurrent",
    "voltage_v": "PackVoltage",
}


def decode(frames, **keys):
    decoder = source("can", **keys).decoder
    return [sample for frame in frames for sample in decoder.feed(frame, frame.timestamp)]


@pytest.fixture
def dbcs(data_dir):
    return data_dir / "formats/can"


def test_the_ivt_s_preset_reads_big_endian_milliamperes_and_millivolts():
    frames = [ivt_frame(1, 398_250), ivt_frame(2, 7), ivt_frame(0, -123_456)]
    assert readings(decode(frames, preset="ivt-s")) == [(-123.456, 398.25, None)]


def test_a_key_beside_a_preset_changes_only_what_it_names():
    frames = [ivt_frame(2, 50_000), ivt_frame(0, 9, 0x20), ivt_frame(0, 2000)]
    samples = decode(frames, preset="ivt-s", current_a={"sign": -1}, voltage_v="U2")
    assert readings(samples) == [(-2, 50, None)]


@pytest.mark.parametrize(("status", "count"), [(0x10, 1), (0x20, 0), (0x40, 1), (0x80, 0)])
def test_its_own_error_drops_a_value_but_overcurrent_or_another_channels_does_not(status, count):
    for flagged in (
        [ivt_frame(1, 50_000), ivt_frame(0, 1000, status)],
        [ivt_frame(1, 50_000), ivt_frame(1, 50_000, status), ivt_frame(0, 1000)],
    ):
        assert len(decode(flagged, preset="ivt-s")) == count


def test_the_flag_for_any_error_can_still_be_named():
    frames = [ivt_frame(1, 50_000), ivt_frame(0, 1000, 0x40), ivt_frame(0, 2000, 0x10)]
    samples = decode(frames, preset="ivt-s", current_a={"flags": ["Errors"]})
    assert readings(samples) == [(2, 50, None)]


@pytest.mark.parametrize("preset", ["pylontech", "sma", "victron"])
def test_the_low_voltage_presets_read_short_frames_and_know_an_unused_field(preset):
    frames = [
        low_voltage_frame(4987, -125, -35),
        low_voltage_frame(4987, 125, -0x8000),
        low_voltage_frame(4987, -0x8000),
        low_voltage_frame(-0x8000, 125),
        low_voltage_frame(4987, 125),
    ]
    samples = decode(frames, preset=preset)
    assert [sample.temperature_c for sample in samples] == [-3.5, None, None]
    assert [sample.current_a for sample in samples] == pytest.approx([-12.5, 12.5, 12.5])
    assert [sample.voltage_v for sample in samples] == pytest.approx([49.87] * 3)


def test_remote_error_and_extended_frames_with_the_same_id_are_not_readings():
    data = low_voltage_frame(4987, 125).data
    kinds = [{"is_extended_id": True}, {"is_remote_frame": True}, {"is_error_frame": True}]
    frames = [can.Message(0, 0x356, **{"is_extended_id": False, **k}, data=data) for k in kinds]
    assert decode(frames, preset="sma") == []


def test_the_pylontech_preset_agrees_with_a_third_party_file(dbcs):
    frames = [low_voltage_frame(5012, -873, 215)]
    theirs = decode(
        frames,
        dbc=dbcs / "pylontech.dbc",
        current_a="Battery_Current",
        voltage_v="Battery_Voltage",
        temperature_c="Battery_Temperature",
    )
    assert len(theirs) == 1
    assert theirs == decode(frames, preset="pylontech")


def test_the_ivt_s_preset_agrees_with_a_third_party_file(dbcs):
    values = [(1, 398_250, 0), (0, -70_001, 0), (0, 5, 0x20), (0, 5, 0x80), (0, 80_002, 0x10)]
    flags = [f"IVT_Result_I_{kind}_Error" for kind in ("Channel", "System")]
    theirs = decode(
        [ivt_frame(*value, first_id=0x421) for value in values],
        dbc=dbcs / "IVT-S_Sensor_0-7_CMDID_0x400.dbc",
        current_a={"signal": "S4_IVT_Msg_Result_I.IVT_Result_I", "flags": flags},
        voltage_v="S4_IVT_Msg_Result_U1.IVT_Result_U1",
    )
    assert len(theirs) == 2
    assert theirs == decode([ivt_frame(*value) for value in values], preset="ivt-s")


def test_the_orion_file_works_despite_its_repeated_signal_names(dbcs):
    [sample] = decode(
        [
            frame(0x6B1, bytes([0, 0, 0, 0, 31, 27, 29, 0])),
            frame(0x6B2, b"\x85\xff\0\0\x10\x02\0\0"),
        ],
        dbc=dbcs / "Orion_CANBUS.dbc",
        current_a="Pack_Current",
        voltage_v="Pack_Inst_Voltage",
        temperature_c=["High_Temperature", "Low_Temperature"],
    )
    assert sample[1:4] == pytest.approx((-12.3, 52.8, 29))


def test_names_of_values_for_signals_that_are_gone_do_not_matter(dbcs):
    keys = {"current_a": "HvBatteryCurrent", "voltage_v": "HvBatteryVoltage"}
    samples = decode([low_voltage_frame(5000, 20)], dbc=dbcs / "SimpBMs.dbc", **keys)
    assert readings(samples) == [(2, 50, None)]


def test_names_may_begin_with_a_digit_whether_they_are_used_or_not(tmp_path):
    more = """
BO_ 1000 2ndFrame: 8 Bms
 SG_ 1st M : 0|8@1+ (1,0) [0|0] "" Bms
 SG_ 12V_Rail m0 : 8|8@1+ (0.1,0) [0|0] "V" Bms
 SG_ 100 : 32|32@1- (1,0) [0|0] "" Bms

CM_ SG_ 1000 12V_Rail "The 12V_Rail; or so";
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_ SG_ "GenSigStartValue" INT 0 65535;
BA_ "GenMsgCycleTime" BO_ 256 20;
BA_ "GenSigStartValue" SG_ 1000 100 0;
VAL_ 1000 1st 0 "on; or off" 1 "off" ;
SIG_GROUP_ 1000 1group 1 : 1st 12V_Rail;
SIG_VALTYPE_ 1000 100 : 1;
SG_MUL_VAL_ 1000 12V_Rail 1st 0-0;
"""
    text = EXAMPLE["dbc"].read_text().replace("\nCM_", more + "CM_")
    (tmp_path / "digits.dbc").write_text(text)
    keys = {**EXAMPLE, "dbc": tmp_path / "digits.dbc"}
    frames = [frame(1000, bytes([0, 125, 0, 0, 0, 0, 0, 0])), frame(256, b"\x64\0\xc8\x32\0")]
    assert readings(decode(frames, **keys)) == [(1, 13, None)]
    assert decode(frames, **keys, supply_v="2ndFrame.12V_Rail")[0].supply_v == 12.5
    assert source("can", **keys).decoder.cycle_s == 0.02


def test_real_frames_give_the_batterys_own_view(data_dir):
    for entry in json.loads((data_dir / "devices/inverter_can.json").read_text()):
        frames = [frame(int(f["id"], 16), bytes.fromhex(f["data_hex"])) for f in entry["frames"]]
        expect = entry["expect"]
        limits = expect["cvl_v"], expect["ccl_a"], expect["dcl_a"]
        view = decode(frames * 2, preset="victron")[-1].bms
        assert view == (expect["bms_soc_percent"] / 100, True, True, (), *limits)


@pytest.mark.parametrize(
    ("frames", "view"),
    [
        ({0x35C: "40", 0x359: "1001"}, (None, False, True, ("charge_overcurrent", "cold"))),
        ({0x351: "28020000e803", 0x35A: "6aaaaa01"}, (None, False, True, ("hot", "imbalance"))),
        ({0x351: "ffff00800080", 0x355: "3200", 0x35A: "aaaaaaaa55555555"}, (0.5, None, None, ())),
    ],
)  # fmt: skip
def test_switches_alarms_and_unused_fields(frames, view):
    frames = [frame(can_id, bytes.fromhex(data)) for can_id, data in frames.items()]
    assert decode([*frames, low_voltage_frame(5000, 0)], preset="sma")[0].bms[:4] == view


def test_an_old_view_is_dropped_but_for_a_ban_on_charging():
    frames = [frame(0x355, b"\x32\0"), frame(0x35C, b"\x40")]
    frames += [low_voltage_frame(5000, 0, time_s=second) for second in range(12)]
    views = [sample.bms for sample in decode(frames, preset="pylontech")]
    assert (views[0].soc, views[-1]) == (0.5, BmsView(allows_charge=False))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_dbc_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = EXAMPLE["dbc"].read_text().replace("degC", "°C")
    (tmp_path / "saved.dbc").write_text(text, encoding, newline="\r\n")
    keys = {**EXAMPLE, "dbc": tmp_path / "saved.dbc"}
    assert readings(decode([frame(256, b"\x64\0\xc8\x32\0")], **keys)) == [(1, 13, None)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs a dbc file .* or a preset"),
        ({**EXAMPLE, "dbc": "absent.dbc"}, "absent.dbc: cannot read"),
        ({**EXAMPLE, "dbc": __file__}, "not a valid DBC file"),
        ({**EXAMPLE, "current_a": "PackCurent"}, "for current_a: .* did you mean 'PackCurrent'"),
        ({"preset": "ivt-s", "current_a": "Counter"}, "several messages; write Result_Current."),
        ({"preset": "ivt-s", "current_a": {"flags": ["Error"]}}, "did you mean 'Errors'"),
        ({"preset": "sma", "interface": "socketcna"}, "did you mean 'socketcan'"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused(keys, message):
    with pytest.raises(UserError, match=message):
        source("can", **keys)


def test_the_range_in_the_settings_takes_the_place_of_the_files():
    frames = [frame(256, b"\0\0" + mv.to_bytes(2, "little")) for mv in (500, 13_000, 25_000)]
    assert [s.voltage_v for s in decode(frames, **EXAMPLE)] == [13]
    keys = {**EXAMPLE, "voltage_v": {"signal": "PackVoltage", "min": 15}}
    assert [s.voltage_v for s in decode(frames, **keys)] == [25]


def test_each_signal_has_its_own_age():
    keys = {"temperature_c": "Temperature1", "cell_voltages_v": ["Cell1"], **EXAMPLE}
    cell = (3300).to_bytes(2, "little")
    frames = [frame(258, b"\x3c\0"), frame(257, cell), frame(257, cell, 5)]
    frames += [frame(256, b"\0\0\xe4\x0c", second) for second in range(6, 30)]
    samples = decode(frames, **keys)
    assert [sample.temperature_c for sample in samples] == [20] * 5 + [None] * 5
    assert {sample.cell_voltages_v for sample in samples} == {(3.3,)}


def test_a_silence_of_the_current_is_a_gap_and_no_charge():
    frames = [low_voltage_frame(5000, 10 * s, time_s=s) for s in (0, 1, 60, 61)]
    samples = decode(frames, preset="sma")
    assert [(s.current_a, s.after_gap) for s in samples[1:]] == [
        (1, False),
        (60, True),
        (61, False),
    ]


@given(
    st.lists(
        st.tuples(st.floats(0.001, 1), st.integers(-300_000, 300_000), st.sampled_from("--vvx")),
        max_size=80,
    )
)
def test_joining_loses_no_charge_however_late_or_bad_the_voltages_are(events):
    frames, time_s, true_as = [ivt_frame(1, 50_000), ivt_frame(0, 0)], 0.0, 0.0
    for step_s, current_ma, voltage in [*events, (0.02, 0, "v")]:
        time_s += step_s
        true_as += current_ma / 1000 * step_s
        if voltage != "-":
            frames.append(ivt_frame(1, 50_000, 0x20 if voltage == "x" else 0, time_s))
        frames.append(ivt_frame(0, current_ma, time_s=time_s))
    samples = decode(frames, preset="ivt-s")
    assert charge_as(samples) == pytest.approx(true_as, abs=1e-6)
    assert not any(sample.after_gap for sample in samples)


@given(
    st.sampled_from(["ivt-s", "sma"]),
    st.lists(
        st.tuples(
            st.sampled_from([0x521, 0x522, 0x356, 0x351, 0x355, 0x35A, 0x35C, 0x7FF]),
            st.sampled_from([b"", b"\0\0", b"\1\0"]),
            st.binary(max_size=62),
        )
    ),
)
def test_no_frames_crash_the_decoder_or_make_an_unsound_sample(preset, parts):
    samples = decode([frame(can_id, head + rest) for can_id, head, rest in parts], preset=preset)
    assert all(math.isfinite(value) for sample in samples for value in sample[:3])
    assert all(step_s > 0 for step_s in steps_s(samples))
