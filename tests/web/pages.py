"""A page served from this process, and runs that are written batch by batch at any pace."""

import html
import re
import threading
import time
from contextlib import closing, contextmanager

import event_model
import httpx
import numpy as np

from relax_bluesky import Agent, Batch, Shot, documents, open_store
from relax_bluesky.physics import Rates, Readout, photons_per_shot
from relax_bluesky.store import WatchedStore
from relax_bluesky.web import listen
from relax_bluesky.web._board import Board
from relax_bluesky.web._server import server_for

#: Markup, a template, a formula, a quote, a terminal's escape, a reversal and a lone surrogate.
HOSTILE = (
    "<img src=x onerror=alert(1)></title><script>alert(2)</script>{{7*7}} $\\x$ '\"\x1b\u202e\udcff"
)


def text_of(markup):
    """What a reader sees, on one line."""
    bare = re.sub(r"<style>.*?</style>|<[^>]*>", " ", re.sub("</?sub>", "", markup), flags=re.S)
    return " ".join(html.unescape(bare).split())


def rows_of(markup):
    """The text of each row of the list."""
    return [text_of(row) for row in re.findall(r"<li data-key.*?</li>", markup, re.S)]


class Page(httpx.Client):
    def read(self, **query):
        answer = self.get("/", params=query)
        assert answer.status_code == 200
        return text_of(answer.text)

    def figures(self, **query):
        """Each figure's PNG file, by its description."""
        images = re.findall(r'<img src="(.*?)" alt="(.*?)"', self.get("/", params=query).text)
        pictures = {alt: self.get(html.unescape(source)).content for source, alt in images}
        assert all(picture.startswith(b"\x89PNG") for picture in pictures.values())
        return pictures


@contextmanager
def served(location):
    """A client of the page of the store at `location`."""
    with (
        listen("127.0.0.1", 0) as listener,
        closing(Board(WatchedStore(open_store(location)))) as board,
    ):
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = server_for(board, listener)
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            with Page(base_url=address, timeout=150, trust_env=False) as page:
                yield page
        finally:
            server.should_exit = True
            thread.join()


class Bench:
    """Writes a run with true rates of 3/ms and 1/ms. Its batches are `pace` seconds apart."""

    BATCH = Batch([Shot(s, 0, delay) for delay in (0.0, 2e-4) for s in (0, 1, -1)], 2_000_000)

    def __init__(self, store, *, began=None, pace=0.0, settings=None, resumes=None, **metadata):
        self._store, self._pace, self._rng = store, pace, np.random.default_rng(1)
        self._time, self.batches = began or time.time(), 0
        self.agent = Agent(**{"precision": 0.01} | (settings or {}))
        metadata |= documents.start_metadata(self.agent.settings, {}, resumes)
        metadata = {"plan_name": "relaxometry", "plan_args": self.agent.settings} | metadata
        self._run = event_model.compose_run(time=self._time, metadata=metadata)
        self._streams, self.uid = {}, self._run.start_doc["uid"]
        store("start", self._run.start_doc)

    def measure(self, batches=1, **readout):
        means = photons_per_shot(self.BATCH.shots, Rates(3e3, 1e3), Readout(**readout))
        for _ in range(batches):
            self._time += self._pace
            self.batches += 1
            counts = self._rng.poisson(means * self.BATCH.readouts)
            self.agent.ingest(self.BATCH, counts)
            row = {"batch": self.batches, "lab_time": 60.0 * self.batches}
            self.record("counts", row | documents.encode_batch(self.BATCH, counts))
            live = {"gamma_plus": 3e3, "sigma_plus": 500.0, "width": 0.2, "time_left": 5400.0}
            self.record("primary", row | live)
        return self

    def finish(self, reason="max_batches"):
        result = documents.Result(self.agent.review(), reason, self.batches, 60.0 * self.batches)
        self.record("result", documents.encode_result(result))
        self._store("stop", self._run.compose_stop(time=self._time))
        return self

    def record(self, stream, data):
        if stream not in self._streams:
            keys = documents.describe_values(data, "test")
            if stream == "counts":
                keys |= documents.describe_batch("test")
            self._streams[stream] = self._run.compose_descriptor(stream, keys, time=self._time)
            self._store("descriptor", self._streams[stream].descriptor_doc)
        stamps = dict.fromkeys(data, self._time)
        event = self._streams[stream].compose_event(data, stamps, time=self._time, validate=False)
        self._store("event", event)


def shown(estimate, name):
    """A rate with its error, as a page has it. It shares no code with the page."""
    value, sigma = (each / 1e3 for each in estimate.measured[name])
    digits = 1 - int(np.floor(np.log10(sigma)))
    return f"{value:.{digits}f} \u00b1 {sigma:.{digits}f} ms\u207b\u00b9"
