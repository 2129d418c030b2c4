"""``relax-bluesky watch``: a read-only page about a store."""

import argparse
import sys
from contextlib import suppress

from ._display import print_json
from ._flags import whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The store may be a folder or a Tiled server's address. Ctrl-C ends the page."
    parser.add_argument(
        "--port", type=whole_number, default=8765, metavar="N", help="0 is any (default: 8765)"
    )
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        metavar="ADDRESS",
        help="with any but the default, 127.0.0.1, others can read the page without a password",
    )


def main(args: argparse.Namespace) -> int:
    from ..store import WatchedStore, open_store
    from ..web import is_loopback, listen, serve

    store = WatchedStore(open_store(args.store))
    with listen(args.host, args.port) as listener:
        store.poll()  # a store that cannot be read is refused now
        host, port = listener.getsockname()[:2]
        address = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        if not is_loopback(listener):
            print(
                "relax-bluesky watch: warning: anyone who can reach this computer can read every "
                f"run at port {port}, with no password and no encryption; an ssh tunnel is safer",
                file=sys.stderr,
            )
        if args.json:
            print_json({"url": address, "store": store.location})
        else:
            print(f"watching {store.location} at {address}  (Ctrl-C ends it)")
        sys.stdout.flush()
        with suppress(KeyboardInterrupt):  # which is how it is meant to end
            serve(store, listener)
    return 0
