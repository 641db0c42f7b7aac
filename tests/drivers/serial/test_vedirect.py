"""The VE.Direct decoder."""

import pickle
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.sample import BmsView
from bmsd_drivers.serial.vedirect import BLOCK_END, MAX_BLOCK_BYTES, VeDirectDecoder
from tests.drivers.source_rigs import readings, vedirect_block

BLOCK = vedirect_block(PID="0xA389", V=13250, I=-4200, T=18, SOC="---")
READING = (-4.2, 13.25, 18.0)


def decode(*chunks):
    decoder = VeDirectDecoder()
    return readings(sample for chunk in chunks for sample in decoder.feed(chunk, None))


@pytest.mark.parametrize("size", [1, 61, 200_000])
def test_all_454_voltage_blocks_of_the_real_capture_are_read(data_dir, size):
    data = (data_dir / "formats/vedirect/bvm702.dump").read_bytes()
    pairs = re.findall(rb"\nV\t(\d+)\r\nI\t(-?\d+)\r", data)
    decoder = VeDirectDecoder()
    checked = [
        s for at in range(0, len(data), size) for s in decoder.feed(data[at : at + size], None)
    ]
    # The file ends inside the last block, after its V and I but before its checksum.
    assert len(checked) == 453
    samples = checked + decoder.finish()
    assert len(samples) == 454
    assert readings(samples) == [(int(i) / 1000, int(v) / 1000, None) for v, i in pairs]
    assert +decoder.counters == {"unchecked": 1}


def test_a_number_that_the_end_of_a_capture_cut_is_not_used():
    decoder = VeDirectDecoder()
    decoder.feed(BLOCK + b"\r\nV\t13250\r\nI\t-42", None)
    assert decoder.finish() == []


@pytest.mark.parametrize("checksum", b":\r\n\t\x00")
def test_the_checksum_can_be_any_byte(checksum):
    blocks = (vedirect_block(V=13250, I=-4200, T=18, X="A" * n) for n in range(256))
    block = next(block for block in blocks if block[-1] == checksum)
    assert decode(block, BLOCK) == [READING] * 2


def test_a_hex_message_may_interrupt_a_block_anywhere():
    for at in range(len(BLOCK) - 1):
        assert decode(BLOCK[:at], b":A0102000543\n", BLOCK[at:]) == [READING]


def test_history_blocks_and_a_missing_temperature_are_normal():
    decoder = VeDirectDecoder()
    samples = decoder.feed(vedirect_block(H1=-5) + vedirect_block(V=12000, I=0, T="---"), 1.0)
    assert readings(samples) == [(0, 12, None)]
    assert not +decoder.counters


@pytest.mark.parametrize("labels", [{"VPV": 18000, "PPV": 40, "CS": 3}, {"CS": 3}])
def test_a_chargers_block_is_not_taken_for_the_batterys(labels):
    decoder = VeDirectDecoder()
    assert decoder.feed(vedirect_block(V=13250, I=3000, **labels) * 2, None) == []
    assert "connect the BMV or SmartShunt" in decoder.complaint


def test_the_monitors_own_soc_and_alarms_are_passed_on():
    blocks = vedirect_block(V=11000, I=0, SOC=837, AR=33) + BLOCK
    views = [sample.bms for sample in VeDirectDecoder().feed(blocks, None)]
    assert views == [BmsView(0.837, alarms=("cold", "low_voltage")), None]


def test_no_flipped_bit_gives_a_wrong_sample():
    for at in range(len(BLOCK)):
        for bit in range(8):
            damaged = BLOCK[:at] + bytes([BLOCK[at] ^ 1 << bit]) + BLOCK[at + 1 :]
            assert set(decode(damaged, BLOCK, BLOCK)) == {READING}


@given(
    st.lists(
        st.binary(max_size=40)
        | st.sampled_from([BLOCK, BLOCK[:20], BLOCK_END, b":", b"\r\n", b"V" * 1500])
        | st.builds(vedirect_block, V=st.text(max_size=5), I=st.sampled_from(["1", "inf", ""]))
    )
)
def test_no_bytes_crash_the_decoder_grow_it_or_keep_it_from_recovering(chunks):
    decoder = VeDirectDecoder()
    for chunk in [*chunks, b"\n" * 3000]:
        decoder.feed(chunk, None)
        assert len(pickle.dumps(decoder)) < MAX_BLOCK_BYTES + 1000
    assert readings(decoder.feed(BLOCK * 3, None))[-1] == READING
