"""The lab profile's plans as a queue takes them, and a queue server on this computer."""

from ._server import QueueServer, read_items
from ._submission import in_queue_server, submittable

__all__ = ["QueueServer", "in_queue_server", "read_items", "submittable"]
