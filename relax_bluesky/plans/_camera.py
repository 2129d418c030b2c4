"""A measurement whose readings are a camera's frames."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..documents import KEY, Recorded, Result, decode_shots, describe_values
from ..errors import InstrumentError
from ..map_documents import (
    DTYPE,
    FRAMES,
    IMAGE,
    Frame,
    describe_image,
    encode_frames,
    encode_map_result,
)
from ..maps import MapAgent
from ..physics import Batch
from ..store import FrameFile
from ._measurement import Measurement
from ._stubs import Plan, Stream, off_loop, play_and_decode


class FrameStream(Stream):
    """One event for each frame of `rig`. It refers to the frame in `file`, if there is one."""

    def __init__(self, rig: Any, file: FrameFile | None) -> None:
        super().__init__(FRAMES, device=rig)
        self._file, self._resource = file, str(uuid.uuid4())
        self._count = 0

    def record_batch(
        self, row: Mapping[str, Any], batch: Batch, frames: Frame, saving: Callable[[], object]
    ) -> Plan[None]:
        """Write the `frames` of a `batch`, and then emit their events, each with this `row`.

        `saving` is called only if the last of them will be emitted.
        """

        def written() -> list[dict[str, Any]]:
            if self._file is not None:
                self._file.write(self._count, frames)
            return encode_frames(batch, frames)

        shots = yield from off_loop(written)
        for shot in shots:
            yield from self.record({**row, **shot}, saving if shot is shots[-1] else None)
            self._count += 1

    def describe(self) -> dict[str, Any]:
        image = {} if self._file is None else {IMAGE: describe_image(self._file.shape)}
        return describe_values(self._values, KEY) | image

    def collect_asset_docs(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Where this event's frame is. It is asked again for an event that a pause cut short."""
        if self._file is None:
            return
        if self._count == 0:
            yield "stream_resource", {"uid": self._resource, **self._file.resource()}
        datum = {
            "uid": f"{self._resource}/{self._count}",
            "stream_resource": self._resource,
            "indices": {"start": self._count, "stop": self._count + 1},
            "descriptor": "",  # the RunEngine fills in these two
            "seq_nums": {"start": 0, "stop": 0},
        }
        yield "stream_datum", datum


class MapMeasurement(Measurement):
    """A `MapAgent` at work on a `rig` with a camera. The `counts` of `last` are frames.

    They are kept in `file`, if there is one. The `agent` may have had earlier batches, of which
    `last` is the latest. The `detectors` and `retries` are as for any measurement.
    """

    agent: Any

    def __init__(
        self,
        rig: Any,
        agent: MapAgent,
        file: FrameFile | None,
        last: Recorded | None,
        detectors: Sequence[Any],
        retries: int,
    ) -> None:
        as_any: Any = agent
        super().__init__(rig, as_any, detectors=detectors, prefix="", retries=retries)
        self._frames = FrameStream(rig, file)
        self._go_on_from(agent.batches, last)

    def _duration(self, batch: Batch) -> float:
        return float(self.agent.duration(batch))

    def expose(self, batch: Batch, what: str) -> Plan[Frame]:
        """The frames of a `batch` that is no part of the map; `what` it is for names any fault."""
        _, frames = yield from self._attempt(batch, what)
        self._idle_since = self.lab_time
        return frames

    def _dictated(self) -> dict[str, Any]:
        return {}  # the agent has it, and to ask a camera may take light

    def _play(self, batch: Batch) -> Plan[tuple[Batch, Any]]:
        rig: Any = self.rig
        if (played := (yield from play_and_decode(rig, batch, decode_shots))) is None:
            return batch, np.zeros((len(batch.shots), *self.agent.shape), DTYPE)
        frames, wanted = np.asarray(rig.frames, DTYPE), (len(played.shots), *self.agent.shape)
        if frames.shape != wanted:
            raise InstrumentError(f"{rig.name} gave frames of shape {frames.shape}, not {wanted}")
        return played, frames

    def _record(self, row: Mapping[str, Any], recorded: Recorded) -> Plan[None]:
        frames: Any = recorded.counts
        yield from self._frames.record_batch(
            row, recorded.batch, frames, lambda: self._ingest(recorded)
        )

    def _estimate(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.agent.progress.items()}

    def _encode_result(self, result: Result) -> dict[str, Any]:
        return encode_map_result(result)
