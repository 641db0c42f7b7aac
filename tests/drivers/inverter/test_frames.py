"""The frames against a third party's DBC files and a real stack's bytes."""

import json
import re

import cantools
import pytest

from bmsd.charging.inverter.status import Condition, Extreme, InverterStatus, Telemetry
from bmsd_drivers.inverter import frames, venus

STATUS = InverterStatus(
    "bulk", 55.2, "absorption", 71.5, "user", 120.0, "user", 44.8, 0.6234, 1.0, None, False, (), ()
)
EXTREMES = [(3.201, "P2 C14"), (3.456, "P1 C7"), (-4.2, "P2"), (21.0, "P1")]
READINGS = Telemetry(
    52.34, -23.9, -1.5, 0.97, 400, 300, 12_340, 5_670, *map(Extreme._make, EXTREMES), 2, 1, 1, 0
)


def decoded(database, sent):
    known = {message.frame_id for message in database.messages}
    values = {}
    for frame_id in known & sent.keys():
        data = sent[frame_id].ljust(8, b"\0")
        values |= database.decode_message(frame_id, data, decode_choices=False)
    return values


@pytest.fixture(scope="module")
def pylontech_dbc(data_dir):
    return cantools.database.load_file(data_dir / "formats/can/pylontech.dbc", strict=False)


@pytest.fixture(scope="module")
def victron_dbc(data_dir):
    """SimpBMS speaks this protocol. Only the messages load, not the rest of its file."""
    text = (data_dir / "formats/can/SimpBMs.dbc").read_text("latin-1")
    messages = re.findall(r"^BO_ 8\d\d .*\n(?: SG_ .*\n)+", text, re.MULTILINE)
    return cantools.database.load_string('VERSION ""\n' + "\n".join(messages), "dbc", strict=False)


def test_the_pylontech_frames_are_those_of_a_real_stack(data_dir):
    real = json.loads((data_dir / "devices/inverter_can.json").read_text())[0]
    status = STATUS._replace(
        charge_voltage_v=53.2,
        charge_current_a=370,
        discharge_current_a=370,
        discharge_voltage_v=46,
        soc=0.26,
    )
    readings = READINGS._replace(
        voltage_v=48.66, current_a=0, temperature_c=33, soh=1, packs_online=10
    )
    expected = {int(frame["id"], 16): bytes.fromhex(frame["data_hex"]) for frame in real["frames"]}
    assert frames.pylontech(status, readings) == expected


def test_the_sma_limits_and_soc_are_those_of_a_real_battery(data_dir):
    real = json.loads((data_dir / "devices/inverter_can.json").read_text())[1]
    expected = {int(frame["id"], 16): bytes.fromhex(frame["data_hex"]) for frame in real["frames"]}
    status = STATUS._replace(
        charge_voltage_v=55.8,
        charge_current_a=282,
        discharge_current_a=282,
        discharge_voltage_v=43.2,
    )
    sent = frames.sma(status, READINGS._replace(soh=1))
    assert (sent[0x351], sent[0x355][:4]) == (expected[0x351], expected[0x355][:4])


def test_the_pylontech_dbc_reads_what_was_meant(pylontech_dbc):
    values = decoded(pylontech_dbc, frames.pylontech(STATUS, READINGS))
    meant = {
        "Battery_Charge_Voltage": 55.2,
        "Charge_Current_Limitation": 71.5,
        "Discharge_Current_Limitation": 120,
        "SOC": 62,
        "SOH": 97,
        "Battery_Voltage": 52.34,
        "Battery_Current": -23.9,
        "Battery_Temperature": -1.5,
        "Pack_Nr": 2,
        "Charge_Enable": 1,
        "Discharge_Enable": 1,
    }
    assert {k: v for k, v in values.items() if v and len(k) > 1} == pytest.approx(meant)


@pytest.mark.parametrize(
    ("change", "switches"),
    [
        ({"charge_current_a": 0}, 0x40),
        ({"discharge_current_a": 0}, 0x80),
        ({"full_charge": "balance"}, 0xC0),
        ({"grid_charge": True}, 0xE0),
        ({"full_charge": "balance", "grid_charge": True}, 0xE8),
    ],
)
def test_only_a_configured_grid_charge_sets_a_request_bit(change, switches):
    assert frames.pylontech(STATUS._replace(**change), READINGS)[0x35C][0] == switches


@pytest.mark.parametrize(
    ("condition", "alarm", "warning"),
    [
        ("high_voltage", "Over_Voltage", "High_Voltage"),
        ("low_voltage", "Under_Voltage", "Low_Voltage"),
        ("hot", "Over_Temperature", "High_Temperature"),
        ("cold", "Under_Temperature", "Low_Temperature"),
        ("charge_overcurrent", "Over_Current_Charge", "High_Current_Charge"),
        ("discharge_overcurrent", "Over_Current_Discharge", "High_Current_Discharge"),
        ("internal", "Internal", "Internal"),
    ],
)
def test_each_pylontech_alarm_and_warning_has_its_bit(pylontech_dbc, condition, alarm, warning):
    for field, name in (("alarms", f"Alarm_{alarm}"), ("warnings", f"Warn_{warning}")):
        sent = frames.pylontech(STATUS._replace(**{field: (condition,)}), READINGS)
        values = decoded(pylontech_dbc, {0x359: sent[0x359]})
        assert {key for key, value in values.items() if value} == {name, "Pack_Nr"}


def test_a_second_dbc_reads_the_victron_frames(victron_dbc):
    status = STATUS._replace(
        alarms=(Condition.HOT,), warnings=(Condition.COLD, Condition.IMBALANCE)
    )
    sent = frames.victron(status, READINGS)
    values = decoded(victron_dbc, sent)
    meant = {
        "chargeVoltageLimit": 55.2,
        "ChargeCurrentLimit": 71.5,
        "DischargeVoltageLimit": 44.8,
        "HvBatterySOChighdef": 62.34,
        "HvBatteryCurrent": -23.9,
        "BMS_LowCellVoltage": 3201,
        "BMS_HighCellVoltage": 3456,
        "BMS_LowTemp": 269,
        "BMS_HighTemp": 294,
        "BMS_Num_Modules": 2,
        "BMS_Installed_Capacity": 400,
    }
    assert {name: values[name] for name in meant} == pytest.approx(meant)
    pairs = {name: value for name, value in values.items() if "Alarm" in name or "Warn" in name}
    raised = {"BMS_Alarm_OverTemp", "BMS_Warning_UnderTemp", "BMS_Warning_CellGap"}
    assert pairs == {name: 1 if name in raised else 2 for name in pairs}
    assert (sent[0x372], sent[0x374]) == (bytes([2, 0, 1, 0, 0, 0, 1, 0]), b"P2 C14\0\0")
    assert sent[0x378] == (1234).to_bytes(4, "little") + (567).to_bytes(4, "little")


@pytest.mark.parametrize("encode", [frames.pylontech, frames.sma, frames.victron])
def test_a_reading_out_of_range_saturates_instead_of_wrapping(encode):
    sent = encode(STATUS, READINGS._replace(current_a=-9999, installed_ah=1e6))
    assert int.from_bytes(sent[0x356][2:4], "little", signed=True) == -32767
    assert all(len(data) <= 8 for data in sent.values())


def test_the_json_for_a_gx_has_only_the_types_that_its_driver_takes():
    status = STATUS._replace(charge_current_a=0.0, alarms=("hot",), warnings=("cold", "hot"))
    payload = json.loads(json.dumps(venus.payload(status, READINGS)))
    assert payload["Dc"] == {
        "Power": -1250.9,
        "Voltage": 52.34,
        "Current": -23.9,
        "Temperature": -1.5,
    }
    assert (payload["Soc"], payload["Io"]) == (62.3, {"AllowToCharge": 0, "AllowToDischarge": 1})
    raised = {name: level for name, level in payload["Alarms"].items() if level}
    assert raised == {"HighTemperature": 2, "LowTemperature": 1}
    groups = [value.values() if isinstance(value, dict) else [value] for value in payload.values()]
    assert {type(value) for group in groups for value in group} == {int, float, str}
