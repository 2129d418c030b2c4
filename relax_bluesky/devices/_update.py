"""Writes calibrated values back into a rig file, keeping its comments and layout."""

import codecs
import os
import re
import shutil
import tomllib
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError

_FORMS = {"frequency": ("{:.6f}GHz", 1e9), "pi_time": ("{:.1f}ns", 1e-9)}


def as_typed(key: str, value: float) -> str:
    """A transition's frequency or pi_time, as a rig file has it.

    >>> as_typed("pi_time", 8.12e-8)
    '81.2ns'
    """
    form, size = _FORMS[key]
    return form.format(value / size)


def update_rig_file(path: str | os.PathLike[str], key: str, values: Mapping[str, float]) -> None:
    """Set `key` of each transition in `values`, by name. Nothing else in the file changes."""
    path = Path(path).resolve()
    raw = path.read_bytes()
    wide = raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = "utf-16" if wide else "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else "latin-1"
    text = raw.decode(encoding)
    wanted = _tables(text)
    for name, value in values.items():
        wanted["transitions"][name][key] = typed = as_typed(key, value)
        table = rf"^[ \t]*\[transitions\.{name}\].*\n(?:(?![ \t]*\[).*\n)*?"
        entry = rf"""({table}[ \t]*{key}[ \t]*=[ \t]*)["'][^"'\n]*["']"""
        text = re.sub(entry, rf'\1"{typed}"', text, count=1, flags=re.MULTILINE)
    if _tables(text) != wanted:
        raise InputError(f"cannot find each [transitions.NAME] {key} in {path}; edit it yourself")
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.write_bytes(text.encode(encoding))
        shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _tables(text: str) -> dict:
    return tomllib.loads(re.sub(r"[^\x00-\x7f]", "?", text))
