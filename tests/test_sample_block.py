from bmsd.sample import BmsView, Sample
from bmsd.sample_block import SampleBlock

SAMPLES = [
    Sample(0.0, 1.5, 6.5),
    Sample(
        1.0, 0.0, 6.6, 21.0, (3.2, 3.4), (20.0, 22.0), 12.0, True, BmsView(0.0, alarms=("hot",))
    ),
    Sample(2.0, -1.0, 6.4, 0.0, (3.2,), bms=BmsView(allows_charge=False)),
]


def test_samples_pass_through_a_block_unchanged():
    block = SampleBlock.of(SAMPLES)
    assert list(block.samples()) == SAMPLES
    assert list(block[1:].samples()) == SAMPLES[1:]
    assert str(block.bms_soc.tolist()) == "[nan, 0.0, nan]"
