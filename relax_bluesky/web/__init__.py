"""The page that `watch` serves and the file that `report` writes, from one set of templates."""

from ._report import write_report
from ._server import is_loopback, listen, serve

__all__ = ["is_loopback", "listen", "serve", "write_report"]
