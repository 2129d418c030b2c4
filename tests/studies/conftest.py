import pytest

from relax_bluesky.studies import Executor


@pytest.fixture(scope="session")
def here():
    """Trials in this process, with nothing kept and nothing shown."""
    return Executor(workers=1, folder=None, progress=False)
