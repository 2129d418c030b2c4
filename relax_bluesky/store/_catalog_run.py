"""A run read from a Tiled server, because its journal is on another computer."""

from collections.abc import Callable, Iterator
from typing import Any

import httpx

from ..documents import RESULT
from ..errors import StoreError
from ._journal import Entry
from ._run import StoredRun


class CatalogRun(StoredRun):
    """Rebuilds documents from the run's tables: a stock server cannot export documents."""

    def __init__(self, node: Any, find: Callable[[str], StoredRun]) -> None:
        self._node = node
        self.start = dict(node.metadata["start"])
        super().__init__(self.start["uid"], node.uri, find)

    def documents(self) -> Iterator[Entry]:
        yield "start", self.start
        pairs = [pair for name in self._node for pair in self._stream(name)]
        yield from sorted(pairs, key=lambda pair: pair[1]["time"])
        if stop := self._node.metadata.get("stop"):
            yield "stop", dict(stop)

    def _backwards(self) -> Iterator[Entry]:
        if stop := self._node.metadata.get("stop"):
            yield "stop", dict(stop)
        whole = self._stream(RESULT) if RESULT in list(self._node) else list(self.documents())
        yield from reversed(whole)

    def _stream(self, name: str) -> list[Entry]:
        try:
            stream = self._node[name]
            descriptor, table = stream.descriptors[0], stream.read()
        except httpx.HTTPError as error:
            raise StoreError(f"cannot read {self.location}: {error}") from None
        columns = {key: table[key].values.tolist() for key in table.data_vars}
        pairs: list[Entry] = [("descriptor", dict(descriptor))]
        for index, time in enumerate(table["time"].values.tolist() if columns else ()):
            event = {
                "uid": f"{descriptor['uid']}-{index + 1}",
                "descriptor": descriptor["uid"],
                "seq_num": index + 1,
                "time": max(time, descriptor["time"]),
                "data": {key: column[index] for key, column in columns.items()},
                "timestamps": dict.fromkeys(columns, time),
            }
            pairs.append(("event", event))
        return pairs
