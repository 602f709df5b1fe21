import json
import re
import shlex
import sys
from math import ceil
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.settings.types import DeploymentMethod

from pde_tr.errors import ProblemError
from pde_tr.job import STAMPS, cause_of_failure, date_stamp, key_of
from pde_tr.scripts import bundled_scripts, script_digest
from pde_tr.slurm import count_pre_emption_as_an_end, keep_allocation
from pde_tr.study import library_digest, read_study, runs_of, workflow_folder

WORKFLOWS = workflow_folder()
MOST_CAUSES = 10

# Snakemake's own reading of the file takes 1e-3 for text, so it is read again.
try:
    STUDY = read_study(Path([WORKFLOWS / "studies" / "quick.yaml", *workflow.overwrite_configfiles][-1]))
    RUNS = runs_of(STUDY)
except ProblemError as error:
    raise WorkflowError(str(error)) from None

RUN_FOLDERS = [f"results/{name}" for name in RUNS]
FINDING_FOLDERS = [f"results/{name}" for name in STUDY.measurements]
if workflow.execution_settings:
    workflow.execution_settings.keep_going = True
keep_allocation()


onstart:
    if getattr(workflow.executor_settings, "no_requeue", False):
        count_pre_emption_as_an_end()


wildcard_constraints:
    run="|".join(map(re.escape, RUNS)) or "(?!)",
    measurement="|".join(map(re.escape, STUDY.measurements)) or "(?!)",


def environment(wildcards):
    """With --sdm conda, jobs use the environment that runs Snakemake: it has pde_tr and Firedrake."""
    return sys.prefix if DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method else None


def command_of(name):
    run = RUNS[name]
    launcher = ["mpiexec", "-n", str(run.ranks)] if run.ranks > 1 else []
    start = [f"--start=results/{run.start}"] if run.start else []
    return [*launcher, "pde-tr", "run", f"--out=resume/{name}", *start, *run.arguments]


def digest_of(name):
    return library_digest() + script_digest(RUNS[name].script)


def find_stale_runs():
    """Once, and not again in each job of a cluster."""
    for name in RUNS if workflow.is_main_process else ():
        if reason := date_stamp(name, key_of(digest_of(name), command_of(name))):
            logger.info(f"{name} is out of date: {reason}.")


find_stale_runs()


def run_command(wildcards):
    return shlex.join(command_of(wildcards.run))


def run_digest(wildcards):
    return digest_of(wildcards.run)


def run_start(wildcards):
    return [f"results/{start}"] if (start := RUNS[wildcards.run].start) else []


def run_threads(wildcards):
    run = RUNS[wildcards.run]
    return workflow.cores if run.exclusive and workflow.local_exec else run.ranks


def run_memory_per_rank(wildcards):
    """Slurm takes a job's mem_mb for that of each of its nodes."""
    run = RUNS[wildcards.run]
    return ceil(run.mem_mb / run.ranks)


def measurement_threads(wildcards):
    return workflow.cores if workflow.local_exec else 2


def measurement_settings(wildcards):
    return json.dumps(STUDY.measurements[wildcards.measurement])


def report_on_what_is_there():
    """A job was killed, so the rule for the report cannot run."""
    ended = [folder for folder in RUN_FOLDERS + FINDING_FOLDERS if Path(folder).exists()]
    if len(ended) < len(RUN_FOLDERS + FINDING_FOLDERS):
        stopped = [f"resume/{name}" for name in RUNS if Path("resume", name, "failure.log").exists()]
        shell("pde-tr report --out results/report.html {ended:q} {stopped:q} || true")


def say_what_failed():
    """Last, below all that Snakemake has to say."""
    causes = list(filter(None, map(cause_of_failure, RUNS)))
    more = [f"{len(causes) - MOST_CAUSES} more are in results/report.html."] * (len(causes) > MOST_CAUSES)
    if causes:
        logger.error("\n".join([f"{len(causes)} of {len(RUNS)} runs did not converge.", *causes[:MOST_CAUSES], *more]))
