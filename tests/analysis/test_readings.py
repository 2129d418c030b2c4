"""Values with errors, as a photodiode gives them: tables, netCDF, combining and figures."""

import numpy as np
import pytest
import xarray

from relax_bluesky import Agent, Batch, InputError
from relax_bluesky.analysis import LiveEstimate, analyze, export
from relax_bluesky.analysis.figures import plot_analysis
from relax_bluesky.documents import describe_batch, encode_batch, start_metadata
from relax_bluesky.physics import Rates, Readout, photons_per_shot
from tests.analysis.counting import fed_agent, fixed_cycle
from tests.analysis.test_hostile_names import texts_of

BATCH = Batch(fixed_cycle(), 1000)


def volts(seed=0):
    """An inverting amplifier, whose offset puts the values on both sides of zero."""
    agent, rng = Agent(), np.random.default_rng(seed)
    light = photons_per_shot(BATCH.shots, Rates(3e3, 1e3), Readout())
    for _ in range(3):
        errors = rng.uniform(0.02, 0.04, len(light))
        agent.ingest(BATCH, rng.normal(-1e3 * (light - light.mean()), errors), errors=errors)
    return agent


@pytest.fixture(scope="module")
def agent():
    return volts()


@pytest.fixture
def table(agent, tmp_path):
    export(agent, tmp_path / "volts.csv")
    return tmp_path / "volts.csv"


def test_a_table_reads_back_to_the_same_result(agent, table):
    heading, first = table.read_text(encoding="utf-8").splitlines()[:2]
    assert heading.endswith(",counts,error,settings")
    assert first.endswith(",version=2")  # which a reader of photon counts refuses
    back = analyze(table).estimate
    assert back == agent.review()
    assert abs(back.gamma_plus - 3e3) < 3 * back.sigma_plus < 300
    assert analyze([table, agent]).estimate.measured == back.measured  # counted once


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cells: [*cells[:6], *cells[7:]], "a column 'error', which it now lacks"),
        (
            lambda cells: [*cells[:6], cells[6].replace("e-02", "e-999"), *cells[7:]],
            "line 2: error",
        ),
    ],
)
def test_values_are_never_taken_without_their_errors(table, change, message):
    rows = [change(line.split(",")) for line in table.read_text(encoding="utf-8").splitlines()]
    table.write_text("\n".join(map(",".join, rows)), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        analyze(table)


@pytest.mark.slow
def test_netcdf_combining_live_and_the_figure(agent, tmp_path):
    export(agent, tmp_path / "volts.nc")
    data = xarray.load_dataset(tmp_path / "volts.nc")
    assert data.attrs["version"] == 2
    assert data.error.values.tolist() == [e for _, values in agent.history for e in values.errors]
    other = volts(1)
    weight = agent.estimate.sigma_plus**-2 + other.estimate.sigma_plus**-2
    assert analyze([agent, other]).estimate.sigma_plus == pytest.approx(weight**-0.5, rel=0.1)
    with pytest.raises(InputError, match="photon counts"):
        analyze([agent, fed_agent()])

    live = LiveEstimate()
    live("start", {"uid": "1", **start_metadata(agent.settings, {}, version=2)})
    keys = describe_batch("diode", errors=True)
    live("descriptor", {"uid": "2", "run_start": "1", "name": "counts", "data_keys": keys})
    for number, (batch, values) in enumerate(agent.history, 1):
        data = encode_batch(batch, values) | {"batch": number, "lab_time": number}
        live("event", {"descriptor": "2", "data": data})
    assert live.estimate == agent.review()
    assert "no decay" not in texts_of(plot_analysis(live.analysis), tmp_path)
