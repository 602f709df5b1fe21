#!/usr/bin/env bash
# One optimisation as a batch job. Its arguments are those of `pde-tr run`, and must include --out:
#     ./run sbatch workflows/slurm/job.sbatch my_problem.py --levels 6 --out my_result
# If it is pre-empted, Slurm queues it again. If it runs out of time, submit it again. Either way it resumes.
#SBATCH --job-name=pde_tr
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2000
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# With exec, the warning goes to mpiexec, which passes it on to the ranks.
exec mpiexec -n "$SLURM_NTASKS" pde-tr run "$@"
