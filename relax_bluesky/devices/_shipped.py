"""Where the lab profile that ships with the package is."""

from pathlib import Path


def profile_folder() -> Path:
    """The folder with devices/ and plans/: inside an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    return package / "profile" if (package / "profile").is_dir() else package.parent
