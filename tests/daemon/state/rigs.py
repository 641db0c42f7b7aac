"""A pack's files in a folder."""

from bmsd.daemon.config import load_config
from bmsd.daemon.state.disk import Disk, Resumed
from bmsd.daemon.state.downtime import Timing, now
from bmsd.sample import Sample
from tests.daemon.rigs import rest_v, run, serial_config

RESTING = Sample(0.0, 0.0, rest_v(0.6), 25.0)
CHARGER = "[charger]\ndriver = 'serial'\nsupply_v = 12\ncurrent_a = 1.0"
NEW_CAPACITY = "capacity_ah = 2.5"


def state_file(folder, battery_keys="", extra=""):
    text = serial_config("tty", extra=extra)
    text = text.replace("[battery]", f"state_dir = '.'\n[battery]\n{battery_keys}")
    (folder / "bmsd.toml").write_text(text)
    return Disk(load_config(folder / "bmsd.toml"))


def saved_after_overheating(folder):
    file = state_file(folder, extra=CHARGER)
    pipeline = file.resume().pipeline
    run(pipeline, [RESTING._replace(time_s=second) for second in range(20)])
    run(pipeline, [RESTING._replace(time_s=20 + second, temperature_c=70) for second in range(6)])
    pipeline.supervisor.set_soc_target(0.7)
    pipeline.supervisor.set_enabled(False)
    file.write(Resumed(pipeline, Timing(last_sample=now())).contents())
    return file
