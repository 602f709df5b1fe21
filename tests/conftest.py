import gc
import os
import sys
from pathlib import Path

del sys.argv[1:]  # PETSc would take pytest's flags for its own
os.environ["LOOPY_NO_CACHE"] = "1"  # PyOP2 caches the finished kernels anyway
# Snakemake asks Slurm as it starts. That must not reach a real cluster, or search the network for one.
os.environ["SLURM_CONF"] = os.devnull
IS_REFERENCE = os.environ.get("PDE_TR_BACKEND") == "reference"
if IS_REFERENCE:
    sys.modules["pde_tr.backend.fast"] = None  # so that nothing can import it
    collect_ignore = ["test_backends.py"]

import firedrake
import irksome  # noqa: F401  (it must come before the first assembly)
import pyadjoint
import pytest
from firedrake import adjoint  # noqa: F401
from hypothesis import settings
from precompiled import use_precompiled_headers

LONG = tuple(Path(__file__).with_name("long.txt").read_text().splitlines())
use_precompiled_headers()
gc.freeze()  # generating kernels sets off many collections, each of which would go through all that has been imported
gc.set_threshold(20_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def ranks_collect_together():
    """Tests share meshes, and a tape that is garbage on one rank and collected on another makes the next recording hang."""
    if firedrake.COMM_WORLD.size > 1:
        gc.disable()
        gc.collect()


@pytest.fixture
def tape():
    """A fresh working tape with annotation on, as in a user's pyadjoint script."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as fresh:
        pyadjoint.continue_annotation()
        yield fresh


@pytest.fixture
def shared_folder(tmp_path):
    """The same on all ranks."""
    return firedrake.COMM_WORLD.bcast(tmp_path)


def pytest_runtest_logreport(report):
    """After a failure on one rank the others would wait for ever."""
    if report.failed and firedrake.COMM_WORLD.size > 1:
        os.write(2, f"{report.nodeid} failed on rank {firedrake.COMM_WORLD.rank}:\n{report.longreprtext}\n".encode())
        firedrake.COMM_WORLD.Abort(1)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


def _without_skip(report, config):
    if report.skipped and config.getoption("no_skips") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"with --no-skips, nothing may be skipped. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _without_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _without_skip((yield), collector.config)


def pytest_collection_modifyitems(items):
    items[:] = [each for each in items if not (IS_REFERENCE and each.get_closest_marker("fast_backend"))]


def pytest_itemcollected(item):
    if item.name.startswith(LONG):
        item.add_marker("long")
