"""The startup module of our queue server's worker. It has the names of the lab's script."""

from ._profile import in_queue_server
from ._worker import load_profile

if in_queue_server():
    globals().update(load_profile())
