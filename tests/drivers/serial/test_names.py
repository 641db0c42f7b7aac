"""Two adapters of one kind, and links as udev makes them."""

import pytest

from bmsd_drivers.serial import names
from bmsd_drivers.serial.output import SerialOutputSettings
from tests.drivers.source_rigs import running, source
from tests.support import SerialRig, wait_for

CH340 = "usb-1a86_USB2.0-Serial-if00-port0"


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for name in ("BY_ID", "BY_PATH"):
        (tmp_path / name).mkdir()
        monkeypatch.setattr(names, name, tmp_path / name)


@pytest.mark.parametrize(
    ("by_id", "is_unique"),
    [
        (CH340, False),
        ("usb-1a86_USB_Serial-if00-port0", False),
        ("usb-Prolific_Technology_Inc._USB-Serial_Controller-if00-port0", False),
        ("usb-Silicon_Labs_CP2102_USB_to_UART_Bridge_Controller_0001-if00-port0", False),
        ("usb-FTDI_FT232R_USB_UART_A50285BI-if00-port0", False),
        ("usb-FTDI_FT232R_USB_UART_AB0KX7QZ-if00-port0", True),
        ("usb-Arduino__www.arduino.cc__0043_85739313437351F06211-if00", True),
    ],
)
def test_only_an_adapter_with_its_own_number_is_followed_by_id(tmp_path, by_id, is_unique):
    port, by_id, by_path = tmp_path / "ttyUSB0", names.BY_ID / by_id, names.BY_PATH / "usb-0:1.2"
    port.touch()
    by_id.symlink_to(port)
    assert names.stable_name(port) == (by_id if is_unique else port)
    by_path.symlink_to(port)
    expected = by_id if is_unique else by_path
    assert names.stable_name(port) == names.stable_name(by_id, drives_charger=True) == expected
    assert names.stable_name(by_id) == by_id


@pytest.mark.parametrize("given_by_id", [False, True])
def test_no_duty_goes_to_the_board_that_took_the_name_over(tmp_path, caplog, given_by_id):
    by_id, by_path = names.BY_ID / CH340, names.BY_PATH / "usb-0:1.2"
    (tmp_path / "other").mkdir()
    with SerialRig(tmp_path / "other", "2,3.7,25") as other:
        own = SerialRig(tmp_path, "1,3.7,25")
        for name in (by_id, by_path):
            name.symlink_to(own.port.resolve())
        link = source("serial", port=by_id if given_by_id else own.port.resolve())
        SerialOutputSettings().create(link).open()
        with running(link) as samples:
            with own:
                wait_for(lambda: samples)
                by_id.unlink()
                by_id.symlink_to(other.port.resolve())
                by_path.unlink()
            wait_for(lambda: "no such port" in caplog.text or other.received)
        assert not other.received
    assert {sample.current_a for sample in samples} == {1}
