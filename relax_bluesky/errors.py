"""The errors that relax-bluesky raises on purpose. Each message names its cause."""


class InputError(ValueError):
    """An argument, a file or a rig file is wrong. Nothing was measured or changed."""


class InstrumentError(RuntimeError):
    """An instrument failed, fell silent or returned a batch that cannot be trusted."""


class StoreError(OSError):
    """A store cannot be read or written."""
