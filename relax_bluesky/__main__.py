"""``python -m relax_bluesky`` is the ``relax-bluesky`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
