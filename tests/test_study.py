"""Study files, and real Snakemake runs of them."""

import json
from pathlib import Path

import pytest
from helpers import command

from pde_tr import ProblemError
from pde_tr.scripts import bundled_scripts
from pde_tr.study import read_study, runs_of

ROOT = Path(__file__).parents[1]
SWEEP = "cases:\n  sweep:\n    script: semilinear\n    method: [newton, auto]\n    set: {alpha: [1e-1, 1e-3]}\n"


def runs(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
    return runs_of(read_study(tmp_path / "study.yaml"))


@pytest.mark.parametrize(("newline", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")])
def test_lists_are_swept_and_exponents_are_numbers(tmp_path, newline, encoding):
    found = runs(tmp_path, SWEEP.replace("\n", newline), encoding)
    assert len(found) == 4
    assert "--set=alpha=0.001" in found["sweep-auto-alpha_0.001"].arguments


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SWEEP.replace("method", "methd"), "Did you mean 'method'"),
        (SWEEP.replace("cases", "case"), "Did you mean 'cases'"),
        (SWEEP.replace("newton", "newtn"), "Did you mean 'newton'"),
        (SWEEP.replace("sweep", "../up"), "'../up'.*cannot name a folder"),
        (SWEEP + "    options: {rtoll: 1}\n", "Did you mean 'rtol'"),
        (SWEEP + "    levels: -1\n", "levels: -1 is not allowed"),
        (SWEEP + "    method: auto\n", "given twice"),
        (SWEEP + f"    levels: {list(range(30))}\n    ranks: {list(range(1, 200))}\n", "more than 10000 runs"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)), "Simplify"),
        ("", "no cases"),
    ],
    ids=range(10),
)
def test_mistakes_are_found_before_any_job(tmp_path, text, words):
    with pytest.raises(ProblemError, match=words):
        runs(tmp_path, text)


@pytest.mark.parametrize("path", sorted((ROOT / "workflows" / "studies").glob("*.yaml")), ids=lambda path: path.name)
def test_bundled_studies_are_valid(path):
    study = read_study(path)
    assert runs_of(study) or study.measurements
    assert all((ROOT / "workflows" / "measurements" / f"{m['kind']}.py").is_file() for m in study.measurements.values())


def test_a_users_study_runs_reports_failures_and_reruns_what_changed(tmp_path):
    def snakemake():
        return command(
            "snakemake", "--snakefile", ROOT / "Snakefile", "--cores", 2, "--configfile", "s.yaml", cwd=tmp_path
        )

    script = bundled_scripts()["semilinear"].read_text().replace("1e-3)", "1e-3, note='')")
    (tmp_path / "my script.py").write_text(script + "\nraise RuntimeError('not yet')\n")
    (tmp_path / "s.yaml").write_text(
        "cases:\n  good: {script: semilinear, levels: 4, ranks: 2, set: {alpha: 1e-1}}\n"
        '  mine: {script: my script.py, set: {note: "$(touch hacked) \'{x}"}}\n'
    )
    assert snakemake().returncode != 0
    assert "not yet" in (tmp_path / "results" / "report.html").read_text()
    good = tmp_path / "results" / "good" / "result.json"
    summary, written = json.loads(good.read_text()), good.stat().st_mtime_ns
    assert (summary["ranks"], summary["objective"]) == (2, pytest.approx(49.17802053, rel=1e-8))

    (tmp_path / "my script.py").write_text(script)
    done = snakemake()
    assert done.returncode == 0, done.stderr
    assert good.stat().st_mtime_ns == written
    assert "2 of 2 runs converged" in (tmp_path / "results" / "report.html").read_text()
    mine = json.loads((tmp_path / "results" / "mine" / "result.json").read_text())
    assert mine["settings"]["set"] == {"note": "$(touch hacked) '{x}"}
    assert not (tmp_path / "hacked").exists()
