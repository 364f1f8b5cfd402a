from consensus.cli import main
from consensus.mpi.launcher import hand_over

raise SystemExit(hand_over(main()))
