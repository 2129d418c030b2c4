import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from relax_bluesky import open_store
from tests.runs.servers import Network, stock_server


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "runs") as store:
        yield store


@pytest.fixture(scope="session")
def loop():
    """One event loop for every RunEngine here, since a RunEngine never closes its own."""
    from bluesky import RunEngine

    return RunEngine(context_managers=[]).loop


@pytest.fixture
def RE(loop, store):
    from bluesky import RunEngine
    from bluesky.utils import DuringTask

    engine = RunEngine(
        loop=loop, context_managers=[], call_returns_result=True, during_task=DuringTask()
    )
    store.attach(engine)
    yield engine
    if engine.state == "paused":
        engine.halt()


@pytest.fixture
def computer(monkeypatch, tmp_path):
    """``computer(name)`` moves to another computer, which has its own folder for journals."""
    from relax_bluesky.store import _server

    def move_to(name):
        monkeypatch.setattr(_server, "user_data_path", lambda *_, **__: tmp_path / name)

    monkeypatch.delenv("TILED_API_KEY", raising=False)
    move_to("bench")
    return move_to


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    """That of a stock Tiled server."""
    with stock_server(tmp_path_factory.mktemp("stock")) as port:
        yield port


@pytest.fixture
def network(port):
    network = Network(port)
    yield network
    network.close()


@pytest.fixture
def read_only_copy():
    """``with read_only_copy(folder) as copy``: a copy that this process really cannot write to."""
    if sys.platform == "win32":
        pytest.skip("Windows ignores a folder's read-only flag")
    home = Path(tempfile.mkdtemp())

    @contextmanager
    def make(folder):
        copy = Path(shutil.copytree(folder, home / "runs"))
        paths = [home, copy, *copy.rglob("*")]
        for path in paths:
            path.chmod(0o555 if path.is_dir() else 0o444)
        user = os.geteuid()
        os.seteuid(user or 65534)  # permissions do not bind root
        try:
            yield copy
        finally:
            os.seteuid(user)
            for path in paths:
                path.chmod(0o755)

    yield make
    shutil.rmtree(home)
