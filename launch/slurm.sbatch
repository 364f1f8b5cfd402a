#!/usr/bin/env bash
# Submit with `sbatch launch/slurm.sbatch`. Near its time limit the job saves and requeues itself.
#SBATCH --job-name=consensus
#SBATCH --nodes=4
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Without the prefix B:, the signal goes to the ranks and not to this script.
#SBATCH --signal=USR1@180
set -uo pipefail

# module load openmpi
# source .venv/bin/activate    # made without an MPI wheel

# A requeued job keeps its id, and so finds its checkpoint. All hosts must see this folder.
run=$SLURM_SUBMIT_DIR/runs/$SLURM_JOB_ID
rm -f "$run/result.json"

# `srun --mpi=list` shows the choices; MPICH's relatives often need pmi2.
start=(srun --mpi=pmix)
# To outlive a dead rank: sbatch --no-kill --export=ALL,ON_FAILURE=adopt launch/slurm.sbatch
# That needs Open MPI's own launcher, since srun ends all ranks with the first.
on_failure=${ON_FAILURE:-abort}
if [ "$on_failure" != abort ]; then
    # Slurm may count hardware threads as CPUs, and binding to cores would then fail.
    start=(mpiexec --with-ft ulfm --mca async_mpi_finalize 1 --bind-to none -n "$SLURM_NTASKS")
fi

"${start[@]}" consensus solve --on-failure "$on_failure" \
    --graph ring:32 --data sklearn:diabetes --l2 1 --standardize \
    --checkpoint "$run/checkpoint" --resume --out "$run"
status=$?

if grep -qs '"status": "interrupted"' "$run/result.json"; then
    scontrol requeue "$SLURM_JOB_ID"
    exit
fi
exit "$status"
