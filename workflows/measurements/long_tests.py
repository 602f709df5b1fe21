"""The tests that take too long for every change. They need a checkout."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from .timing import outside_mpi


def measure() -> dict[str, Any]:
    command = [sys.executable, "-m", "pytest", "-q", "-m", "long"]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=outside_mpi(), stdout=subprocess.PIPE, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stdout)
    section = {"columns": ["outcome"], "rows": [[done.stdout.splitlines()[-1]]]}
    return {"title": "The long tests", "sections": [section]}
