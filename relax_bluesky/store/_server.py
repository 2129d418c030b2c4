"""A store on a Tiled server. Runs are journalled on this computer, and sent when they end."""

import logging
import os
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs, urlsplit

import httpx
from filelock import FileLock
from platformdirs import user_data_path

from ..documents import KEY
from ..errors import InputError, StoreError
from ._catalog_run import CatalogRun
from ._index import Index
from ._run import StoredRun
from ._store import Store

if TYPE_CHECKING:
    from bluesky import RunEngine
    from tiled.client.container import Container

RETRY_SECONDS = 30.0

logger = logging.getLogger("relax_bluesky")


class _Refused(StoreError):
    """The server answered, and waiting will not change its answer."""


class ServerStore(Store):
    """No measurement waits for the server, and what it misses is sent once it is back."""

    def __init__(self, address: str) -> None:
        parts = urlsplit(address)
        self._api_key = parse_qs(parts.query).get("api_key", [os.getenv("TILED_API_KEY")])[0]
        place = parts.netloc.rpartition("@")[2] + parts.path.rstrip("/")
        servers = user_data_path("relax-bluesky", appauthor=False) / "servers"
        super().__init__(servers / re.sub(r"[^\w.]+", "-", place))
        self.location = f"{parts.scheme}://{place}"  # with no secret in it
        self._connected: Container | None = None
        self._senders: list[threading.Thread] = []
        self._retry: threading.Timer | None = None

    def attach(self, RE: "RunEngine") -> int:
        try:
            self._probe()
        except _Refused:
            raise
        except StoreError as error:
            self._warn(error)
        # Loaded now, since that takes seconds and cannot be done while Python is leaving.
        for module in ("bluesky_tiled_plugins", "tiled.client.dataframe"):
            import_module(module)
        return super().attach(RE)

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        super().__call__(name, document)
        if name == "stop":
            self._send_soon()

    def runs(self) -> Sequence[StoredRun]:
        """This computer's runs and the server's other relaxometry runs, oldest first."""
        from tiled.queries import KeyPresent

        here = self._journals()
        try:
            with self._talking():
                found = list(self.client.search(KeyPresent(f"start.{KEY}")).items())
        except StoreError as error:
            if isinstance(error, _Refused) or not here:
                raise
            logger.warning("%s; only this computer's runs are shown", error)
            return here
        known = {run.uid for run in here}
        others = [CatalogRun(node, self.__getitem__) for uid, node in found if uid not in known]
        return sorted([*here, *others], key=_time)

    def __getitem__(self, key: str | int) -> StoredRun:
        if len(str(key)) >= 8:  # a uid is the same run everywhere, so spare the server
            with suppress(InputError):
                return self._pick(key, self._journals())
        return super().__getitem__(key)

    @property
    def client(self) -> "Container":
        """The server's catalog, oldest first, once every run that has ended here is in it."""
        from bluesky_tiled_plugins import CatalogOfBlueskyRuns
        from tiled.client import from_uri

        self._probe()
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / "sent.lock"), self._talking():
            if self._connected is None:
                node = from_uri(self.location, api_key=self._api_key)
                self._connected = CatalogOfBlueskyRuns(
                    node.context, item=node.item, structure_clients=node.structure_clients
                )
            index = Index(self.folder / "sent.json")
            unsent = [run for run in index.behind(self._journals()) if not run.running]
            index.update(self._connected, unsent, self._probe)
            index.report_faults()
            return self._connected.sort(("start.time", 1))

    def close(self) -> None:
        """Wait for the runs that have ended to be sent, unless the server is away."""
        super().close()
        while alive := [sender for sender in self._senders if sender.is_alive()]:
            alive[0].join()
        if self._retry is not None:
            self._retry.cancel()
            self._retry = None
        if self._connected is not None:
            self._connected.context.close()
            self._connected = None

    def _send_soon(self) -> None:
        sender = threading.Thread(target=self._send, daemon=False)  # so a script waits for it
        self._senders = [*(each for each in self._senders if each.is_alive()), sender]
        sender.start()

    def _send(self) -> None:
        try:
            _ = self.client
            self._retry = None
        except OSError as error:
            if self._retry is None:
                self._warn(error)
            else:
                self._retry.cancel()
            self._retry = threading.Timer(RETRY_SECONDS, self._send_soon)
            self._retry.daemon = True
            self._retry.start()

    def _probe(self) -> None:
        """Fail at once where Tiled's client would retry for a minute, or prompt for a password."""
        root, _, path = self.location.partition("/api/v1")
        headers = {"Authorization": f"Apikey {self._api_key}"} if self._api_key else {}
        with self._talking():
            url = f"{root}/api/v1{path or '/metadata'}/"
            status = httpx.get(url, headers=headers, timeout=10, follow_redirects=True).status_code
        if status in (401, 403):
            need = "refused the API key" if self._api_key else "needs an API key"
            raise _Refused(f"the Tiled server {self.location} {need}; set TILED_API_KEY")
        if status == 404:
            raise _Refused(f"there is no Tiled catalog at {self.location}")
        if status != 200:
            raise StoreError(f"the Tiled server {self.location} answers with status {status}")

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except Exception as error:
            why = str(error).replace(self._api_key, "***") if self._api_key else error
            raise StoreError(f"cannot use the Tiled server {self.location}: {why}") from None

    def _warn(self, error: OSError) -> None:
        logger.warning("%s. Runs are kept in %s, and will be sent later", error, self.folder)


def _time(run: StoredRun) -> float:
    try:
        return float(run.start["time"])
    except StoreError:
        return 0.0
