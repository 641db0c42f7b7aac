"""Made-up INA226 and INA228 chips, from their register maps, in the place of `smbus2.SMBus`."""

import errno
import time


class MadeUpIna:
    def __init__(self, model, shunt_v=0.0, bus_v=13.2):
        self.model, self.shunt_v, self.bus_v = model, shunt_v, bus_v
        self.unseen_v = 0.0
        """The mean of pulses between two reads, which only the charge counter catches."""
        self.is_present = True
        self.written = []
        self.restart()

    def restart(self):
        self.settings = {0: 0x4127} if self.model == "ina226" else {0: 0, 1: 0xFB68, 2: 0x1000}
        self.charge, self._counted_s = 0.0, time.monotonic()

    def open(self, path):
        pass

    def close(self):
        pass

    def read_i2c_block_data(self, address, register, size):
        if address != 0x40 or not self.is_present:
            raise OSError(errno.EREMOTEIO, "Remote I/O error")
        value, width = (self._ina226() if self.model == "ina226" else self._ina228()).get(
            register, (self.settings.get(register, 0xFFFF), 2)
        )
        return list((value % 256**width).to_bytes(width, "big")[:size])

    def write_i2c_block_data(self, address, register, data):
        self.written.append(register)
        self.settings[register] = value = data[0] << 8 | data[1]
        if self.model == "ina228" and register == 0 and value & 0x4000:
            self.charge = 0.0

    def _ina226(self):
        shunt = max(-32768, min(32767, round(self.shunt_v / 2.5e-6)))
        bus = round(self.bus_v / 1.25e-3)
        return {1: (shunt, 2), 2: (bus, 2), 0xFE: (0x5449, 2), 0xFF: (0x2260, 2)}

    def _ina228(self):
        now_s = time.monotonic()
        # SHUNT_CAL = 13107.2e6 × LSB × R, and CHARGE counts in LSB coulombs.
        volts_a_step = self.settings[2] / 13107.2e6
        self.charge += (self.shunt_v + self.unseen_v) / volts_a_step * (now_s - self._counted_s)
        self._counted_s = now_s
        return {
            4: (round(self.shunt_v / 312.5e-9) << 4, 3),
            5: (round(self.bus_v / 195.3125e-6) << 4, 3),
            0x0A: (round(self.charge), 5),
            0x3E: (0x5449, 2),
            0x3F: (0x2281, 2),
        }


def w1_slave(temperature_c, verdict="YES", reserved=0x08):
    """The kernel's two lines. It judges the checksum itself, so that byte is left at 00."""
    raw = round(16 * temperature_c).to_bytes(2, "little", signed=True)
    data = (raw + bytes([0x4B, 0x46, 0x7F, 0xFF, reserved, 0x10, 0])).hex(" ")
    return f"{data} : crc=00 {verdict}\n{data} t={round(1000 * temperature_c)}\n"
