"""A problem of each kind on one, three and eight ranks. Eight need 4 GB, and on two cores some minutes."""

import json
import sys
from pathlib import Path

import pytest
from helpers import command

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("many_ranks")]
SCRIPT = Path(__file__).with_name("many_ranks.py")
LAUNCHER = ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n"]

# By kind and figure. Meshers and bisection break ties by the cells' numbers, which the ranks change, and so the meshes
# differ within their error. Each rank draws its own random numbers.
SAME_OPTIMUM, OTHER_MESH, LAPLACE, SAMPLED = 1e-6, 1e-3, 0.03, 0.3
TOLERANCES = {
    "objective": SAME_OPTIMUM,
    "head": 1e-4,
    "weight": 0.02,
    "deviation": LAPLACE,
    "spread": LAPLACE,
    "area": 0.06,  # of an outline that is smoothed on six cells across
    **{(kind, "objective"): OTHER_MESH for kind in ("remeshing", "adaptive", "adaptive in time", "adaptive fluxes")},
    ("samples", "deviation"): SAMPLED,
    ("samples", "spread"): SAMPLED,
    ("state constraints", "objective"): 1e-4,  # the constraint's tolerance
    ("stress limit", "objective"): 0.01,
    ("fitted", "objective"): 0.02,
    ("fitted", "head"): 1e-3,
}


def job(ranks, folder, legs):
    done = command(*LAUNCHER, ranks, sys.executable, SCRIPT, folder, legs, timeout=3000)
    assert done.returncode == 0, done.stderr[-6000:]
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """By ranks. One run of each kind starts on one rank, goes on for a step on eight, and ends on three."""
    folder = tmp_path_factory.mktemp("relay")
    return {ranks: job(ranks, folder, f"whole,{leg}") for ranks, leg in [(1, "start"), (8, "continue"), (3, "finish")]}


def differences(found, expected):
    wrong = {}
    for kind, figures in expected.items():
        assert figures["status"].endswith("converged"), kind
        for name in figures.keys() & {"status", *TOLERANCES}:
            tolerance = TOLERANCES.get((kind, name), TOLERANCES.get(name))
            if found[kind].get(name) != pytest.approx(figures[name], rel=tolerance):
                wrong[kind, name] = found[kind].get(name), figures[name]
    return wrong


@pytest.mark.parametrize("ranks", [3, 8])
def test_each_kind_has_the_optimum_of_one_rank(jobs, ranks):
    assert not differences(jobs[ranks]["whole"], jobs[1]["whole"])


def test_each_kind_resumes_on_other_ranks(jobs):
    assert {each["status"] for each in jobs[1]["start"].values()} == {"interrupted"}
    assert all(each["rows"][0] > 0 for each in jobs[8]["continue"].values())
    assert not differences(jobs[3]["finish"], jobs[1]["whole"])
