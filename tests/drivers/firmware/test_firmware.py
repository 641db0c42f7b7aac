"""The Arduino sketch, compiled with Debian's core and run on a simulated ATmega328P."""

import shutil
import subprocess
from pathlib import Path

import pytest

from bmsd_drivers.serial.lines import LineDecoder, LineFormat, checksum
from bmsd_drivers.serial.output import duty_line
from tests.support import ROOT, require

SKETCH = ROOT / "drivers/firmware/bmsd_board/bmsd_board.ino"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE = ARDUINO / "cores/arduino"
CORE_FILES = [
    *("main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp", "hooks.c"),
    *("wiring.c", "wiring_analog.c", "wiring_digital.c"),
]
FLAGS = [
    *("-mmcu=atmega328p", "-DF_CPU=16000000L", "-DARDUINO=10819", "-Os"),
    *("-ffunction-sections", "-fdata-sections", "-I", CORE),
    *("-I", ARDUINO / "variants/standard"),
]
CPP = ["-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """Compile the sketch, with no warning allowed, and the bench that runs it."""
    require(shutil.which("avr-g++") and CORE.is_dir(), "needs gcc-avr and arduino-core-avr")
    require(shutil.which("cc") and Path("/usr/include/simavr").is_dir(), "needs libsimavr-dev")
    folder = tmp_path_factory.mktemp("firmware")

    def call(*arguments):
        subprocess.run(arguments, cwd=folder, check=True)

    for name in CORE_FILES:
        call("avr-gcc", *FLAGS, *(CPP if name.endswith("cpp") else []), "-w", "-c", CORE / name)
    strict = ["-Wall", "-Wextra", "-Werror"]
    call("avr-g++", *FLAGS, *CPP, *strict, "-x", "c++", "-c", SKETCH, "-o", "sketch.o")
    call("avr-gcc", *FLAGS, "-Wl,--gc-sections", *folder.glob("*.o"), "-lm", "-o", "sketch.elf")
    call("cc", Path(__file__).with_name("avr_bench.c"), "-lsimavr", "-lelf", "-o", "bench")
    return [folder / "bench", folder / "sketch.elf"]


class Board:
    def __init__(self, process):
        self._process = process
        self.sent = b""

    def tell(self, text):
        print(text, file=self._process.stdin, flush=True)

    def measure(self, current_a=1.0, voltage_v=3.7, ntc_v=2.5):
        for channel, pin_v in enumerate([2.5 + 0.185 * current_a, voltage_v / 1.1, ntc_v]):
            self.tell(f"adc {channel} {round(1000 * pin_v)}")

    def send(self, line):
        for byte in line:
            self.tell(f"send {byte}")
        self.run(6)

    def run(self, milliseconds):
        """The mean level of the PWM pin."""
        self.tell(f"run {milliseconds}")
        sent, level = self._process.stdout.readline().split(",")
        self.sent += bytes.fromhex(sent)
        return float(level)

    def start(self, duty=0.3):
        self.send(duty_line(0))
        self.send(duty_line(duty))
        assert self.run(20) == pytest.approx(duty, abs=0.003)


@pytest.fixture
def board(command):
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as avr:
        board = Board(avr)
        board.measure()
        assert board.run(10) == 0
        yield board


def test_it_sends_the_default_line_ten_times_a_second(board):
    board.measure(current_a=-1.5, voltage_v=3.9, ntc_v=5 * 5.301 / 15.301)
    board.run(400)
    board.measure(ntc_v=5.0)
    board.run(200)

    samples = LineDecoder(LineFormat(checksum=True)).feed(b"\n" + board.sent, 0.0)
    assert len(samples) == 6
    assert samples[2].current_a == pytest.approx(-1.5, abs=0.03)
    assert samples[2].voltage_v == pytest.approx(3.9, abs=0.008)
    assert samples[2].temperature_c == pytest.approx(40, abs=0.3)
    assert samples[-1].temperature_c is None


def test_the_duty_is_finer_than_the_timer_bounded_above_and_0_means_no_pulse(board):
    board.start()
    before = board.run(80)
    board.send(duty_line(0.3005))
    assert board.run(80) - before == pytest.approx(0.0005, abs=0.0002)
    board.send(duty_line(1))
    assert board.run(20) == pytest.approx(0.95, abs=0.003)
    board.send(duty_line(0))
    assert board.run(20) == 0


def test_after_a_reset_it_waits_for_a_command_of_0(board):
    board.send(duty_line(0.3))
    assert board.run(20) == 0
    board.start()


def signed(body):
    return b"%s*%02X\n" % (body, checksum(body))


def test_garbled_commands_change_nothing_and_do_not_keep_the_duty_alive(board):
    board.start()
    bodies = [b"D,1000001", b"D,-5", b"D,", b"D,5e5", b"d,500000", b"D, 500", b"D,4294967796"]
    for line in [b"D,500000\n", b"D,500000*00\n", b"\xff\0" * 20 + b"\n", *map(signed, bodies)]:
        board.send(line)
        assert board.run(85) == pytest.approx(0.3, abs=0.003)
    board.run(90)
    assert board.run(20) == 0


def test_commands_keep_the_duty_alive_and_it_is_cut_1_s_after_the_last(board):
    board.start()
    board.run(600)
    board.send(duty_line(0.3))
    assert board.run(980) == pytest.approx(0.3, abs=0.003)
    board.run(30)
    board.send(duty_line(0.4))
    assert board.run(20) == 0
    board.start()


@pytest.mark.parametrize("excess", [{"voltage_v": 4.27}, {"current_a": 3.1}])
def test_its_own_limits_cut_the_duty_whatever_is_commanded(board, excess):
    board.measure(current_a=2.9, voltage_v=4.24)
    board.start()
    board.measure(**excess)
    board.run(2)
    assert board.run(10) == 0
    board.send(duty_line(0))
    board.send(duty_line(0.3))
    board.measure()
    board.send(duty_line(0.3))
    assert board.run(20) == 0
    board.start()


def test_the_watchdog_ends_the_duty_of_a_sketch_that_hangs(board):
    board.start()
    board.tell("hang")
    assert board.run(200) > 0.29
    board.run(100)
    assert board.run(20) == 0
