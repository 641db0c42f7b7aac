"""A block of samples gives what the same samples give one by one."""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bmsd.cell.battery import Battery
from bmsd.pipeline.blocks import run_block
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample_block import SampleBlock
from tests.filters.augmented.rig import built_in

ROWS, SERIES = 400, 4
ODDITIES = ["gap", "told", "late", "wild", "nan", "hot", "zero", "no_cells", "no_heat", "full"]


def made_up_log(seed, step_s, with_cells, oddities):
    random = np.random.default_rng(seed)
    dt_s = step_s * random.uniform(0.8, 1.2, ROWS)
    current_a = np.repeat(random.normal(0, 25, ROWS // 20), 20) + random.normal(0, 0.3, ROWS)
    cells_v = 3.3 + 0.002 * current_a[:, None] + random.normal(0, 0.002, (ROWS, SERIES))
    heat_c, told = np.full(ROWS, 21.0), np.zeros(ROWS, bool)
    for kind, row in oddities:
        span = slice(row, row + 30)
        dt_s[row] = {"gap": 4000.0, "late": -3 * step_s}.get(kind, dt_s[row])
        told[row] |= kind == "told"
        cells_v[row] += {"wild": 0.7, "nan": np.nan}.get(kind, 0.0)
        cells_v[span] += 0.4 * (kind == "full")
        heat_c[span] = {"hot": 90.0, "no_heat": np.nan}.get(kind, heat_c[span])
        current_a[span] *= kind != "zero"
    voltage_v = cells_v.sum(axis=1)
    for kind, row in oddities:
        cells_v[row : row + 30] += np.nan if kind == "no_cells" else 0.0
    cells = cells_v if with_cells else None
    return SampleBlock.of_arrays(dt_s.cumsum(), current_a, voltage_v, heat_c, cells, after_gap=told)


def new_pipeline():
    return Pipeline(Battery(built_in("lfp", 100.0), SERIES), Estimation.named())


@settings(max_examples=25, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    step_s=st.sampled_from([0.1, 1.0, 60.0, 300.0]),
    with_cells=st.booleans(),
    oddities=st.lists(st.tuples(st.sampled_from(ODDITIES), st.integers(1, ROWS - 1)), max_size=5),
    cut=st.integers(1, ROWS - 1),
)
def test_blocks_give_what_single_steps_give(seed, step_s, with_cells, oddities, cut):
    log = made_up_log(seed, step_s, with_cells, oddities)
    singly, together = new_pipeline(), new_pipeline()
    expected, faults = np.full((3, ROWS), np.nan), set()
    for row, sample in enumerate(log.samples()):
        _, belief, control = singly.step(sample)
        faults.update(control.faults)
        if belief:
            estimate = belief.estimate
            expected[:, row] = estimate.soc, estimate.soc_sigma, estimate.predicted_voltage_v
    first, second = (run_block(together, part) for part in (log[:cut], log[cut:]))
    assert_allclose(np.hstack([first[2:5], second[2:5]]), expected, atol=1e-7)
    assert first.faults | second.faults == faults
    assert together.supervisor.control == singly.supervisor.control
    assert together.counters() == singly.counters()
    figures = (np.array([*dict(each.health()).values()], float) for each in (together, singly))
    assert_allclose(*figures, rtol=1e-5, atol=1e-7)


def test_an_ordinary_log_is_not_stepped_singly(monkeypatch):
    pipeline, stepped = new_pipeline(), []
    step = pipeline.step
    monkeypatch.setattr(pipeline, "step", lambda sample: stepped.append(1) or step(sample))
    assert np.isfinite(run_block(pipeline, made_up_log(0, 1.0, True, [])).soc).all()
    assert len(stepped) < 6


def test_a_filter_that_fails_within_a_block_starts_again():
    pipeline, log = new_pipeline(), made_up_log(0, 1.0, False, [])
    run_block(pipeline, log[:100])
    pipeline.estimator.filter.posterior.mixture.covariance[:] = np.nan
    assert np.isfinite(run_block(pipeline, log[100:]).soc).all()
    assert pipeline.counters()["filter_resets"] == 1
