"""databroker's view of a catalog."""

from collections.abc import Callable
from typing import Any

from databroker import Broker
from tiled.client.container import Container


class FreshBroker(Broker):
    """Brings the catalog up to date at each look-up, so that ``[-1]`` is the newest run."""

    def __init__(self, caught_up: Callable[[], Container]) -> None:
        super().__init__(caught_up())
        self._caught_up = caught_up

    def __getitem__(self, key: Any) -> Any:
        self._catalog = self._caught_up()
        if isinstance(key, slice):
            return [self[uid] for uid in list(self._catalog.keys())[key]]
        return super().__getitem__(key)

    def __call__(self, text_search: str | None = None, **queries: Any) -> Any:
        self._catalog = self._caught_up()
        return super().__call__(text_search, **queries)

    def get_table(
        self, headers: Any, stream_name: str = "primary", *more: Any, **named: Any
    ) -> Any:
        """As databroker's, which shuffles the columns; these keep the order they were given in."""
        table = super().get_table(headers, stream_name, *more, **named)
        descriptors = getattr(headers, "descriptors", ())
        keys = [key for d in descriptors if d["name"] == stream_name for key in d["data_keys"]]
        return table[[key for key in dict.fromkeys(["time", *keys, *table]) if key in table]]
