import json


# A run that fails still leaves its folder, so that the others finish and the report can say why.
rule optimise:
    output:
        directory("results/{run}"),
    log:
        "logs/{run}.log",
    threads: lambda wildcards: RUNS[wildcards.run].ranks
    params:
        command=run_command,
        digest=run_digest,
    shell:
        "OMP_NUM_THREADS=1 {params.command} > {log:q} 2>&1"
        " || test -e {output:q}/result.json"
        " || {{ mkdir -p {output:q} && cp {log:q} {output:q}/failure.log; }}"


# It takes every core, so that nothing else runs while it is timed.
rule measure:
    input:
        sorted((WORKFLOWS / "measurements").glob("*.py")),
    output:
        directory("results/{measurement}"),
    log:
        "logs/{measurement}.log",
    threads: workflow.cores
    params:
        settings=lambda wildcards: json.dumps(STUDY.measurements[wildcards.measurement]),
        digest=library_digest(),
    shell:
        "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -P -m workflows.measurements {params.settings:q} {output:q} > {log:q} 2>&1"
