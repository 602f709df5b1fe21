"""Keeps the caches of kernels safe in a batch job, whose nodes share a file system and may differ in their processors."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

JOB_IDS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")
PREFIX = "processor-"


def is_batch_job() -> bool:
    return any(name in os.environ for name in JOB_IDS)


@cache
def processor() -> str:
    """A digest of its instructions. Kernels are compiled with -march=native, which is not part of their key."""
    features = re.findall(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[:1]
    return sha256(repr(features).encode()).hexdigest()[:8]


def folder_for_processor(folder: str) -> str:
    return folder if Path(folder).name == PREFIX + processor() else str(Path(folder, PREFIX + processor()))


@contextmanager
def databases_on_this_node() -> Iterator[None]:
    """Round Firedrake's import, in which loopy opens SQLite files. Their locks are unsafe on a shared file system."""
    if not is_batch_job():
        yield
        return
    before = os.environ.get("XDG_CACHE_HOME")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ |= {"XDG_CACHE_HOME": folder, "LOOPY_NO_CACHE": "1"}
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ |= {"XDG_CACHE_HOME": before} if before else {}
