"""bluesky-queueserver with a lab's profile, started and stopped as one thing."""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from ..devices import load_rig, profile_folder
from ..errors import InputError, InstrumentError
from ..store import open_store
from ._processes import LOOPBACK, child, free_ports, redis_command, relay

DEFAULT_PORT = 60615  # where the queue server's own clients look
_INFO, _DOCUMENTS = 10, 20  # ports above the control port
_PATIENCE = 180.0  # s for each step of starting and stopping
_MANAGER = (
    "import sys; from bluesky_queueserver.manager.start_manager import start_manager; "
    "sys.exit(start_manager())"
)


class QueueServer:
    """A queue server on 127.0.0.1, ready for plans within a ``with`` block.

    `profile` is a folder from ``relax-bluesky init``: by default this one if it is such a folder,
    or else the simulated lab that ships with the package. `rig` replaces its rig file. `redis` is
    the address of a Redis to use instead of an embedded one. `port` 0 picks free ports. Runs go
    to the folder `store`.

    `addresses` has those of `control`, `info` (the console) and `documents`. Leaving the block
    aborts any plan, so that outputs go off and its result so far is stored. The queue's waiting
    items are kept for the next start.
    """

    def __init__(
        self,
        store: str | os.PathLike[str] = "runs",
        *,
        profile: str | os.PathLike[str] | None = None,
        rig: str | os.PathLike[str] | None = None,
        redis: str | None = None,
        port: int = DEFAULT_PORT,
    ) -> None:
        if find_spec("bluesky_queueserver") is None:
            raise InputError('the queue server is an extra: pip install "relax-bluesky[queue]"')
        if profile is None:
            profile = "." if Path("plans", "startup.py").is_file() else profile_folder()
        self.profile = Path(profile).resolve()
        for name in ("startup.py", "permissions.yaml"):
            if not (self.profile / "plans" / name).is_file():
                raise InputError(
                    f"{self.profile} has no plans/{name}; `relax-bluesky init` writes it"
                )
        self._environment = {"RELAX_BLUESKY_STORE": os.fspath(store)}
        if rig is not None:
            load_rig(rig)  # refuses a bad file now, with its own message
            self._environment["RELAX_BLUESKY_RIG"] = str(Path(rig).resolve())
        with open_store(store) as opened:
            self.store, self._folder = opened.location, opened.folder / "queue"
        self.log = self._folder / "server.log"
        self.addresses: dict[str, str] = {}
        self._redis, self._port = redis, port
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _start(self, stack: ExitStack) -> None:
        from filelock import FileLock, Timeout

        wanted = [self._port and self._port + step for step in (0, _INFO, _DOCUMENTS)]
        control, info, documents, publish, redis = free_ports([*wanted, 0, 0])
        embedded = None if self._redis else redis_command(redis, self._folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(self._folder / "server.lock", timeout=0))
        except Timeout:
            raise InputError(f"a queue server is already running on {self.store}") from None
        self.log.write_bytes(b"")
        ports = {"control": control, "info": info, "documents": documents}
        self.addresses = {name: f"tcp://{LOOPBACK}:{port}" for name, port in ports.items()}
        address = self._redis or f"{LOOPBACK}:{redis}"
        self._children = [stack.enter_context(child(embedded, self.log))] if embedded else []
        self._wait_for_redis(address, embedded is not None)
        stack.enter_context(relay(publish, documents))
        options = {
            "zmq-control-addr": self.addresses["control"],
            "zmq-info-addr": self.addresses["info"],
            "zmq-encoding": "json",
            "zmq-publish-console": "ON",
            "redis-addr": address,
            "redis-name-prefix": "relax_bluesky",
            "startup-module": "startup",  # as a script, a path with backslashes would not load
            "user-group-permissions": self.profile / "plans" / "permissions.yaml",
            "existing-plans-devices": self._folder / "plans_and_devices.yaml",
            "use-ipython-kernel": "OFF",
        }
        command = [sys.executable, "-c", _MANAGER, *(f"--{k}={v}" for k, v in options.items())]
        folders = [str(self.profile / "plans"), os.environ.get("PYTHONPATH")]
        environment = {
            **os.environ,
            **self._environment,
            "RELAX_BLUESKY_PUBLISH": f"{LOOPBACK}:{publish}",
            "PYTHONPATH": os.pathsep.join(filter(None, folders)),
            "PYTHONUNBUFFERED": "1",
            "PYTHONUTF8": "1",
        }
        self._children.append(stack.enter_context(child(command, self.log, environment)))
        self._wait("start", lambda status: status["manager_state"] == "idle")
        stack.callback(self._wind_down)
        self._request("environment_open")
        status = self._wait("load the profile", lambda status: status["manager_state"] == "idle")
        if not status["worker_environment_exists"]:
            raise InputError(f"the profile did not load: {self._last_error()}")

    def _wait_for_redis(self, address: str, starting: bool) -> None:
        import redis

        deadline = time.monotonic() + (_PATIENCE if starting else 0.0)
        url = address if "://" in address else f"redis://{address}"
        while True:
            try:
                with redis.Redis.from_url(
                    url, socket_connect_timeout=5, socket_timeout=5
                ) as client:
                    client.ping()
                return
            except (redis.RedisError, ValueError) as error:
                self.check()
                if time.monotonic() > deadline:
                    where = address.rpartition("@")[2]  # without any password
                    raise InputError(f"no Redis answers at {where}: {error}") from None
                time.sleep(0.05)

    def check(self) -> bool:
        """Whether it still runs: False once a client has stopped it. A crash raises."""
        for process in self._children:
            if process.poll():
                raise InstrumentError(f"the queue server ended: {self._last_error()}")
        return all(process.poll() is None for process in self._children)

    def add(self, path: str | os.PathLike[str]) -> int:
        """Put the items of the JSON file `path` in the queue, all or none. Returns how many."""
        items = read_items(path)
        who = {"user": "relax-bluesky", "user_group": "primary"}
        reply = self._request("queue_item_add_batch", {"items": items, **who}, timeout=60.0)
        if not reply.get("success"):
            results = enumerate(reply.get("results", []), 1)
            causes = [f"item {n}: {each['msg']}" for n, each in results if not each["success"]]
            cause = (causes or [reply.get("msg", "no answer")])[0].split("\nPlan: ")[0]
            raise InputError(f"the queue refused {path}: {cause}")
        return len(items)

    def _request(
        self, method: str, params: dict[str, Any] | None = None, timeout: float = 5.0
    ) -> dict[str, Any]:
        """The server's reply, or nothing if it is silent for `timeout` seconds."""
        import zmq

        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            socket.linger = 0
            if key := os.environ.get("QSERVER_ZMQ_PUBLIC_KEY"):
                socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
                socket.curve_serverkey = key.encode()
            socket.connect(self.addresses["control"])
            socket.send_json({"method": method, "params": params or {}})
            return json.loads(socket.recv()) if socket.poll(round(1000 * timeout)) else {}

    def _wait(self, doing: str, ready: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        deadline = time.monotonic() + _PATIENCE
        while self.check() and time.monotonic() < deadline:
            if "manager_state" in (status := self._request("status", timeout=1.0)) and ready(
                status
            ):
                return status
            time.sleep(0.2)
        raise InstrumentError(f"the queue server did not {doing}; see {self.log}")

    def _wind_down(self) -> None:
        """Only a plan that is paused can be aborted, and only an idle server closed."""

        def closed(status: dict[str, Any]) -> bool:
            state, is_open = status["manager_state"], status["worker_environment_exists"]
            if status["queue_autostart_enabled"]:
                self._request("queue_autostart", {"enable": False})
            elif state == "executing_queue" and status["re_state"] == "running":
                self._request("re_pause", {"option": "immediate"})
            elif state == "paused":
                self._request("re_abort")
            elif state == "idle" and is_open:
                self._request("environment_close")
            return state == "idle" and not is_open

        del self._children[:-1]  # even if Redis has gone, the laser must go off
        with suppress(InstrumentError):
            self._wait("stop", closed)

    def _last_error(self) -> str:
        lines = self.log.read_text(encoding="utf-8", errors="replace").splitlines()
        errors = [line for line in lines if "error" in line.lower()] or lines or ["no reason given"]
        scripts = [line for line in errors if line.startswith("Error while loading")]
        return f"{(scripts or errors)[-1].strip()} (see {self.log})"


def read_items(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The list of queue items in a JSON file."""
    try:
        items = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError(f'{path} must hold a list of items such as {{"name": "relaxometry"}}')
    return [{"item_type": "plan", **item} for item in items]
