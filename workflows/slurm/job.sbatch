#!/usr/bin/env bash
# One optimisation as a batch job. Its arguments are those of `pde-tr run`, and must include --out:
#     ./run sbatch workflows/slurm/job.sbatch my_problem.py --levels 6 --out my_result
# If it is pre-empted, or is about to run out of time, it goes back into the queue and resumes.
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
most_restarts=20 warned=

# The warning comes to this shell alone. The launcher passes it on to the ranks, which save and stop.
python -P -m pde_tr.launcher "$SLURM_NTASKS" pde-tr run "$@" &
ranks=$!
trap 'warned=yes; kill -USR1 "$ranks" || true' USR1
while kill -0 "$ranks" 2>/dev/null; do wait "$ranks" || true; done
status=0
wait "$ranks" || status=$?

if [ -n "$warned" ] && [ "$status" != 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
    scontrol requeue "$SLURM_JOB_ID" || echo "This site does not queue a job again. Submit it again, and it resumes." >&2
fi
exit "$status"
