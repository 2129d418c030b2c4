"""The errors that relax-bluesky raises on purpose. Each message names its cause."""


class InputError(ValueError):
    """An argument, a file or a rig file is wrong. Nothing was measured or changed."""


class InstrumentError(RuntimeError):
    """An instrument failed, fell silent or returned a batch that cannot be trusted."""


class StoreError(OSError):
    """A store cannot be read or written."""


def too_new(subject: str, version: int, newest: int) -> str:
    """The message for a `subject` whose format has a later `version` than the `newest` known."""
    return (
        f"{subject} is in format version {version}, and this release reads up to version "
        f"{newest}; upgrade relax-bluesky"
    )
