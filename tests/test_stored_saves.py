"""Unfinished saves in every released format resume to the optimum."""

import tarfile
from pathlib import Path

import pytest
from stored_runs import RUNS, run

from pde_tr.results.saves import FORMAT


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_save_goes_on_to_the_optimum(name, tmp_path):
    whole = run(name)
    leeway = 1e-4 if "violation" in whole.history[-1] else 2 * (whole.error_estimate or 0)
    for version in range(1, FORMAT + 1):
        with tarfile.open(Path(__file__).parent / "fixtures" / f"saves_{version}.tar.xz") as stored:
            stored.extractall(tmp_path / str(version), filter="data")
        rows = []
        result = run(name, output=tmp_path / str(version) / name, callback=rows.append)
        assert result.status == whole.status
        assert len(result.history) > len(rows)  # the rest came from the save
        assert result.objective == pytest.approx(whole.objective, rel=1e-6, abs=leeway)
