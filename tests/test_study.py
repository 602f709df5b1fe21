"""Study files."""

import json
from pathlib import Path

import pytest

from pde_tr import ProblemError
from pde_tr.study import Study, read_study, runs_of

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
        (SWEEP + "    method: auto\n", 'duplicate key "method"'),
        (SWEEP + f"    levels: {list(range(30))}\n    ranks: {list(range(1, 200))}\n", "more than 10000 runs"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)), "Simplify"),
        ("", "no cases"),
        (SWEEP + "    start: swep\n", "Did you mean 'sweep'"),
        (SWEEP + "    start: sweep\n", "start from each other"),
        (SWEEP + "  next: {script: semilinear, start: sweep}\n", "name one run"),
        (SWEEP.replace("1e-1", ".nan"), "not finite"),
        (SWEEP.replace("sweep", "=sum"), "cannot name a folder"),
        (SWEEP + "    runtime: 2h\n", "runtime: '2h' is not allowed"),
    ],
    ids=range(16),
)
def test_mistakes_are_found_before_any_job(tmp_path, text, words):
    with pytest.raises(ProblemError, match=words):
        runs(tmp_path, text)


@pytest.mark.parametrize("path", sorted((ROOT / "workflows" / "studies").glob("*.yaml")), ids=lambda path: path.name)
def test_bundled_studies_are_valid(path):
    study = read_study(path)
    assert runs_of(study) or study.measurements
    assert all((ROOT / "workflows" / "measurements" / f"{m['kind']}.py").is_file() for m in study.measurements.values())


def test_the_published_schema_is_the_checkers_own():
    schema = json.loads((ROOT / "workflows" / "study.schema.json").read_text())
    assert schema == {"$schema": schema["$schema"], **Study.model_json_schema()}


def test_a_case_starts_from_the_run_with_the_same_values(tmp_path):
    found = runs(
        tmp_path,
        SWEEP + "  finer: {script: semilinear, method: [newton, auto], set: {alpha: [1e-1, 1e-3]}, start: sweep}",
    )
    assert found["finer-auto-alpha_0.1"].start == "sweep-auto-alpha_0.1"


def test_only_the_changed_run_gets_another_command(tmp_path):
    before, after = runs(tmp_path, SWEEP), runs(tmp_path, SWEEP.replace("1e-3", "1e-2"))
    assert [name for name in after if after[name] != before.get(name)] == [
        f"sweep-{m}-alpha_0.01" for m in ("newton", "auto")
    ]


def test_numbers_and_switches_mean_what_was_typed(tmp_path):
    text = (
        "cases:\n  no: {script: semilinear, levels: 010, exclusive: yes, set: {cells: [008, 010], a: off, b: 'on'}}\n"
    )
    found = runs(tmp_path, text)
    assert list(found) == ["no-cells_8", "no-cells_10"]
    assert {"--levels=10", "--set=a=False", "--set=b='on'"} <= set(found["no-cells_8"].arguments)
    assert found["no-cells_8"].exclusive
