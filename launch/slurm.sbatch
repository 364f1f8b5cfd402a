#!/usr/bin/env bash
# Submit with `sbatch launch/slurm.sbatch`. Near its time limit the job saves and requeues itself.
# It also requeues from its checkpoint if it ends without a result, as when a host has died.
#SBATCH --job-name=consensus
#SBATCH --nodes=4
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# With B: the signal comes to this script. Slurm would send it only to steps, and mpiexec may start none.
#SBATCH --signal=B:USR1@180
set -uo pipefail

# module load openmpi
# source .venv/bin/activate    # made without an MPI wheel

# A requeued job keeps its id, and so finds its checkpoint. All hosts must see this folder.
run=$SLURM_SUBMIT_DIR/runs/$SLURM_JOB_ID
mkdir -p "$run"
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
    --checkpoint "$run/checkpoint" --resume --out "$run" &
launcher=$!
# Both launchers pass the signal on to the ranks. It also ends `wait`, which must then begin again.
trap 'warned=1; kill -USR1 "$launcher"' USR1
while warned=0; wait "$launcher"; status=$?; [ "$warned" = 1 ]; do :; done

if grep -qs '"status": "interrupted"' "$run/result.json"; then
    scontrol requeue "$SLURM_JOB_ID"
    exit
fi
# When a host dies with its daemon, mpiexec may still exit with 0. Status 2 is bad input, which would recur.
if [ ! -f "$run/result.json" ] && [ "$status" != 2 ]; then
    echo "consensus: the job ended without a result" >&2
    echo >>"$run/failures"
    # A fault that recurs must not requeue the job for ever.
    if [ -f "$run/checkpoint/checkpoint.json" ] && [ "$(wc -l <"$run/failures")" -le 3 ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit 1
fi
exit "$status"
