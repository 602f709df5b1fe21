import re
import shlex
from hashlib import sha256
from pathlib import Path

from snakemake.exceptions import WorkflowError

from pde_tr.errors import ProblemError
from pde_tr.study import library_digest, read_study, runs_of

WORKFLOWS = Path(workflow.basedir) / "workflows"

# Snakemake's own reading of the file takes 1e-3 for text, so it is read again.
try:
    STUDY = read_study(Path([WORKFLOWS / "studies" / "quick.yaml", *workflow.overwrite_configfiles][-1]))
    RUNS = runs_of(STUDY)
except ProblemError as error:
    raise WorkflowError(str(error)) from None

RUN_FOLDERS = [f"results/{name}" for name in RUNS]
FINDING_FOLDERS = [f"results/{name}" for name in STUDY.measurements]


wildcard_constraints:
    run="|".join(map(re.escape, RUNS)) or "(?!)",
    measurement="|".join(map(re.escape, STUDY.measurements)) or "(?!)",


def run_command(wildcards):
    run = RUNS[wildcards.run]
    launcher = ["mpiexec", "-n", str(run.ranks)] if run.ranks > 1 else []
    return shlex.join([*launcher, "pde-tr", "run", f"--out=results/{wildcards.run}", *run.arguments])


def run_digest(wildcards):
    return library_digest(), sha256(RUNS[wildcards.run].script.read_bytes()).hexdigest()
