"""Commands to a bank: some are the inverter's, and the others go to every pack."""

from collections.abc import Sequence

from bmsd.daemon.bank.store import CycleStore
from bmsd.daemon.control import ControlLoop
from bmsd.pipeline.bank.step import Bank


class BankControls:
    def __init__(self, bank: Bank, store: CycleStore | None, packs: Sequence[ControlLoop]) -> None:
        self._bank, self._store, self._packs = bank, store, packs

    def set_soc_target(self, soc: float) -> None:
        self._bank.set_soc_target(soc)
        self._save()

    def set_full_charge(self, wanted: bool) -> None:
        self._bank.set_full_charge(wanted)
        self._save()

    def set_enabled(self, enabled: bool) -> None:
        for pack in self._packs:
            pack.set_enabled(enabled)

    def set_current_limit(self, current_a: float) -> None:
        for pack in self._packs:
            pack.set_current_limit(current_a)

    def set_soc(self, soc: float) -> None:
        for pack in self._packs:
            pack.set_soc(soc)

    def clear_faults(self) -> None:
        for pack in self._packs:
            pack.clear_faults()

    async def why_unsaved(self, with_estimate: bool) -> str | None:
        if self._store and not with_estimate:
            return await self._store.why_unsaved()
        causes = [await pack.why_unsaved(with_estimate) for pack in self._packs]
        return next(filter(None, causes), None)

    def _save(self) -> None:
        if self._store:
            self._store.note()
