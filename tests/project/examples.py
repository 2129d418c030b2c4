"""Runs users' scripts, all in one process, since each would spend most of its time importing."""

import subprocess
import sys

RUNNER = """
import os, sys
from pathlib import Path
for script in map(Path, sys.argv[1:]):
    os.chdir(script.parent)
    exec(compile(script.read_text(encoding="utf-8"), str(script), "exec"), {"__name__": "__main__"})
    script.with_suffix(".ran").touch()
"""


def run_examples(scripts, folder):
    """Run each of `scripts` in the subfolder of its name. Returns what they printed."""
    paths = [folder / name / "example.py" for name in scripts]
    for path, code in zip(paths, scripts.values(), strict=True):
        path.write_text(code, encoding="utf-8")
    done = subprocess.run([sys.executable, "-c", RUNNER, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert all(path.with_suffix(".ran").exists() for path in paths)
    return done.stdout
