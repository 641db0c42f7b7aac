"""Timed messages through the `mqtt` source's decoder, with no broker and no waiting."""

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from tests.drivers.source_rigs import settings

CELL = load_cell("lfp", 100)


def play(messages, series=1, for_charger=False, **keys):
    """Messages are (seconds, topic, payload), with a fourth item where one is retained."""
    chosen = settings("mqtt", **keys)
    decoder = (
        (chosen.for_charger() if for_charger else chosen).create(Battery(CELL, series)).decoder
    )
    samples = []
    for at_s, topic, payload, *retained in messages:
        data = payload if isinstance(payload, bytes) else str(payload).encode()
        samples += decoder.feed(topic, data, bool(retained), at_s)
    return samples + decoder.sampler.flush()
