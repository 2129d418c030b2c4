from types import SimpleNamespace

import pytest
from bluesky import RunEngine

from relax_bluesky import open_store
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import relaxometry


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A store of four runs on one NV: scan 1, scan 2 that resumes it, scan 3, and the paper's 4."""
    folder = tmp_path_factory.mktemp("lab") / "runs"
    RE = RunEngine(call_returns_result=True, context_managers=[])
    with open_store(folder) as store:
        store.attach(RE)

        def run(rig_seed, **options):
            rig = simulated_rig(gamma_plus="3/ms", gamma_minus="1/ms", seed=rig_seed)
            return RE(relaxometry(rig, **options)).plan_result

        first = run(1, max_batches=18, md={"sample": '=HYPERLINK("x")'})
        resumed = run(1, max_batches=24, resume=store[1])
        other = run(2, max_batches=24)
        paper = run(
            3,
            max_batches=6,
            strategy="nob",
            likelihood="ratio",
            prior="uniform",
            rate_bounds=["0.1/ms", "50/ms"],
            repetitions=1_000_000,
        )
    return SimpleNamespace(
        folder=folder, store=store, first=first, resumed=resumed, other=other, paper=paper
    )
