"""./run. A stand-in for the five-minute build lets the locking be tested; CI itself tests the real build."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BUILD = 'rm -rf "$2"; mkdir -p "$2"; echo "$1" >> "$2/../builds"; sleep 1; touch "$2/.complete"\n'


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "a checkout"
    shutil.copytree(ROOT / "workflows" / "environment", copy / "workflows" / "environment")
    shutil.copy(ROOT / "run", copy)
    return copy


def launch(checkout, *words, path="/usr/bin:/bin"):
    environment = {"PATH": path, "HOME": str(checkout.parent), "PDE_TR_CACHE": str(checkout.parent / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([checkout / "run", *words], env=environment, start_new_session=True, **pipes)


def builds(checkout):
    path = checkout.parent / "cache" / "builds"
    return path.read_text().split() if path.exists() else []


def test_two_first_runs_build_once(checkout):
    (checkout / "workflows" / "environment" / "build").write_text(BUILD)
    runs = [launch(checkout, "echo", "a  $b") for _ in range(2)]
    assert [run.communicate()[0] for run in runs] == ["a  $b\n"] * 2
    assert builds(checkout) == ["stack"]


def test_a_killed_build_is_redone(checkout):
    (checkout / "workflows" / "environment" / "build").write_text(BUILD)
    first = launch(checkout, "true")
    while not builds(checkout):
        time.sleep(0.02)
    os.killpg(first.pid, signal.SIGKILL)
    first.communicate()
    assert launch(checkout, "sh", "-c", "exit 7").wait() == 7
    assert builds(checkout) == ["stack", "stack"]


def test_a_working_firedrake_is_used(checkout):
    (checkout / "workflows" / "environment" / "build").write_text(BUILD)
    assert launch(checkout, "true", path=os.environ["PATH"]).wait() == 0
    assert builds(checkout) == ["overlay"]


@pytest.mark.skipif(
    any(shutil.which(name, path="/usr/bin:/bin") for name in ("micromamba", "mamba", "conda")), reason="has conda"
)
def test_without_a_package_manager_it_says_how_to_get_one(checkout):
    run = launch(checkout, "true")
    assert "install micromamba" in run.communicate()[1]
    assert run.returncode == 2


def test_each_checkout_runs_its_own_code(checkout):
    (checkout / "pde_tr").mkdir()
    (checkout / "pde_tr" / "__init__.py").write_text("")
    (checkout / "pde_tr" / "cli.py").write_text("def main(): print('the copy')")
    done = subprocess.run([checkout / "run", "pde-tr"], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.stdout == "the copy\n", done.stderr
