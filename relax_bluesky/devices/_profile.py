"""Copies a lab's profile, the rig files and the startup script, out of the package."""

import os
import shutil
from pathlib import Path

from ..errors import InputError

_FOLDERS = ("devices", "plans")


def profile_folder() -> Path:
    """The folder with devices/ and plans/: inside an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    return package / "profile" if (package / "profile").is_dir() else package.parent


def write_profile(folder: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Copy the profile into `folder`. Returns the files "written", and those "kept" as found."""
    source = profile_folder()
    files = [
        path.relative_to(source)
        for name in _FOLDERS
        for path in sorted((source / name).rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    ]
    if not files:
        raise InputError("this installation of relax-bluesky lacks the profile; reinstall it")
    outcome: dict[str, list[str]] = {"written": [], "kept": []}
    try:
        for parent in sorted({file.parent for file in files}):
            Path(folder, parent).mkdir(parents=True, exist_ok=True)
        for file in files:
            target = Path(folder, file)
            if os.path.lexists(target):
                outcome["kept"].append(file.as_posix())
            else:
                shutil.copyfile(source / file, target)
                outcome["written"].append(file.as_posix())
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return outcome
