"""What the control loop hands to the store, with no process around it."""

import asyncio
import json

from bmsd.daemon.config import load_config
from bmsd.daemon.pack import Pack
from bmsd.daemon.state import store as saving
from bmsd.daemon.state.disk import Resumed
from bmsd.daemon.state.downtime import Moment, Timing
from bmsd.daemon.tasks import Tasks
from tests.daemon.rigs import run
from tests.daemon.state.rigs import CHARGER, RESTING, state_file


def with_pack(folder, act):
    async def main():
        tasks = Tasks()
        async with tasks:
            pack = Pack(load_config(folder / "bmsd.toml"), tasks)
            await pack.control.open_output()
            return await act(pack)

    return asyncio.run(main())


def test_a_fault_reaches_the_disk_though_the_soc_stands_still(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SOC_SPACING_S", 1e6)
    path = state_file(tmp_path, extra=CHARGER).path

    async def overheat(pack):
        for second in range(8):
            pack.control.on_sample(RESTING._replace(time_s=second, temperature_c=70))
            await asyncio.sleep(0.002)
        async with asyncio.timeout(30):
            while not (path.exists() and "too_hot" in path.read_text()):  # noqa: ASYNC110
                await asyncio.sleep(0.02)

    with_pack(tmp_path, overheat)


def test_downtime_widens_sigma_unless_the_soc_has_been_set_since(tmp_path):
    def sigma_after_years(sets_soc):
        file = state_file(tmp_path, extra="[estimator]\nfilter = 'coulomb'")
        pipeline = file.resume().pipeline
        run(pipeline, [RESTING])
        pipeline.set_soc(0.6)
        file.write(Resumed(pipeline, Timing(last_sample=Moment(1e9, 0, "old"))).contents())

        async def resume(pack):
            if sets_soc:
                pack.control.set_soc(0.6)
            pack.control.on_sample(RESTING)

        with_pack(tmp_path, resume)
        return json.loads(file.path.read_text())["pipeline"]["estimator"]["soc_sigma"]

    assert sigma_after_years(sets_soc=True) < 0.011
    assert sigma_after_years(sets_soc=False) > 0.05
