import json
import re
import shlex
import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError

from pde_tr.errors import ProblemError
from pde_tr.scripts import script_digest
from pde_tr.study import library_digest, read_study, runs_of, workflow_folder

WORKFLOWS = workflow_folder()

# Snakemake's own reading of the file takes 1e-3 for text, so it is read again.
try:
    STUDY = read_study(Path([WORKFLOWS / "studies" / "quick.yaml", *workflow.overwrite_configfiles][-1]))
    RUNS = runs_of(STUDY)
except ProblemError as error:
    raise WorkflowError(str(error)) from None

RUN_FOLDERS = [f"results/{name}" for name in RUNS]
FINDING_FOLDERS = [f"results/{name}" for name in STUDY.measurements]
IS_LOCAL = workflow.local_exec
# For --sdm conda: jobs need the environment that runs Snakemake, which has pde_tr and Firedrake.
ENVIRONMENT = sys.prefix
if workflow.execution_settings:
    workflow.execution_settings.keep_going = True


wildcard_constraints:
    run="|".join(map(re.escape, RUNS)) or "(?!)",
    measurement="|".join(map(re.escape, STUDY.measurements)) or "(?!)",


def run_command(wildcards):
    run = RUNS[wildcards.run]
    launcher = ["mpiexec", "-n", str(run.ranks)] if run.ranks > 1 else []
    start = [f"--start=results/{run.start}"] if run.start else []
    return shlex.join([*launcher, "pde-tr", "run", f"--out=resume/{wildcards.run}", *start, *run.arguments])


def run_digest(wildcards):
    return library_digest() + script_digest(RUNS[wildcards.run].script)


def run_start(wildcards):
    return [f"results/{start}"] if (start := RUNS[wildcards.run].start) else []


def run_threads(wildcards):
    run = RUNS[wildcards.run]
    return workflow.cores if run.exclusive and IS_LOCAL else run.ranks


def measurement_settings(wildcards):
    return json.dumps(STUDY.measurements[wildcards.measurement])


def report_on_what_is_there():
    """A job was killed, so the rule for the report cannot run."""
    ended = [folder for folder in RUN_FOLDERS + FINDING_FOLDERS if Path(folder).exists()]
    if len(ended) < len(RUN_FOLDERS + FINDING_FOLDERS):
        stopped = [f"resume/{name}" for name in RUNS if Path("resume", name, "failure.log").exists()]
        shell("pde-tr report --out results/report.html {ended:q} {stopped:q} || true")
