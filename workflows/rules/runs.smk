rule optimise:
    input:
        run_start,
        STAMPS / "{run}",
    output:
        directory("results/{run}"),
    log:
        "logs/{run}.log",
    conda:
        environment
    threads: run_threads
    resources:
        mem_mb=lambda wildcards: RUNS[wildcards.run].mem_mb,
        mem_mb_per_cpu=run_memory_per_rank,
        runtime=lambda wildcards: RUNS[wildcards.run].runtime,
        # One job of N tasks, in which mpiexec starts the ranks. Even an empty `mpi` keeps the plugin's srun away.
        tasks=lambda wildcards: RUNS[wildcards.run].ranks,
        mpi=lambda wildcards: "mpiexec" if RUNS[wildcards.run].ranks > 1 else "",
        cpus_per_task=1,
        slurm_extra=lambda wildcards: "--exclusive" if RUNS[wildcards.run].exclusive else None,
    params:
        command=run_command,
        digest=run_digest,
    shell:
        "python -P -m pde_tr.job {wildcards.run:q} {params.digest} {params.command} > {log:q} 2>&1"


# It takes the whole machine, so that nothing else runs while it is timed.
rule measure:
    input:
        sorted((WORKFLOWS / "measurements").glob("*.py")),
        sorted(bundled_scripts().values()),
    output:
        directory("results/{measurement}"),
    log:
        "logs/{measurement}.log",
    conda:
        environment
    threads: measurement_threads
    resources:
        mem_mb=8000,
        nodes=1,
        runtime=120,
        tasks=2,
        mpi="mpiexec",
        cpus_per_task=1,
        slurm_extra="--exclusive",
    params:
        settings=measurement_settings,
        digest=library_digest(),
        module="workflows" if (WORKFLOWS.parent / "pyproject.toml").exists() else "pde_tr.workflows",
    shell:
        "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -P -m {params.module}.measurements {params.settings:q} {output:q} > {log:q} 2>&1"
