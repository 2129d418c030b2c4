import os

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # the matrices are small, and tests run in parallel

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws numbers from whichever of our modules are loaded, and has no setting against
# it. The examples would then depend on which tests a worker ran before.
providers._get_local_constants = providers.Constants


@pytest.fixture(scope="session", autouse=True)
def own_instrument_locks(tmp_path_factory):
    """No test may lock a real bench, or the emulated one of a test that runs beside it."""
    os.environ["RELAX_BLUESKY_LOCKS"] = str(tmp_path_factory.mktemp("locks"))
