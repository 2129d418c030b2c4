"""Metadata whose keys are not text, such as NumPy numbers. Bluesky and JSON both refuse those."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bluesky import Msg, RunEngine


def with_text_keys(value: Any, in_list: bool = False) -> Any:
    """`value`, with every key in it as text. It is the same object if nothing had to change.

    A mapping becomes a list of ``[key, value]`` pairs where text would lose an entry, or would
    have a dot or a slash, which Bluesky allows only in the keys of a mapping that is `in_list`.

    >>> import numpy as np
    >>> with_text_keys({"spots": {np.int64(7): "dim"}, "fields": {0.03: "low"}})
    {'spots': {'7': 'dim'}, 'fields': [[0.03, 'low']]}
    """
    if _has_only_text_keys(value):
        return value
    if not isinstance(value, Mapping):
        return [with_text_keys(item, in_list=True) for item in value]
    texts = {key: _as_text(key) for key in value}
    converted = "".join(text for key, text in texts.items() if not isinstance(key, str))
    forbidden = not in_list and ("." in converted or "/" in converted)
    if forbidden or len(set(texts.values())) < len(texts):
        return [[key, with_text_keys(item, in_list=True)] for key, item in value.items()]
    return {texts[key]: with_text_keys(item, in_list) for key, item in value.items()}


def allow_any_keys(RE: "RunEngine") -> None:
    """Convert the keys in the metadata of every run of `RE`, before Bluesky refuses them."""
    from bluesky.preprocessors import msg_mutator

    def convert(message: "Msg") -> "Msg":
        if message.command != "open_run" or _has_only_text_keys(message.kwargs):
            return message
        return message._replace(kwargs=with_text_keys(message.kwargs))

    # A plan's `md` is refused before the normalizer sees it, and `RE.md` is in no message.
    RE.preprocessors = [*RE.preprocessors, lambda plan: msg_mutator(plan, convert)]
    normalize = RE.md_normalizer
    RE.md_normalizer = lambda metadata: with_text_keys(normalize(metadata))


def _has_only_text_keys(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(k, str) and _has_only_text_keys(v) for k, v in value.items())
    return not isinstance(value, list | tuple) or all(map(_has_only_text_keys, value))


def _as_text(key: Any) -> str:
    key = key.item() if hasattr(key, "item") else key
    return json.dumps(key) if key is None or isinstance(key, int | float) else str(key)
