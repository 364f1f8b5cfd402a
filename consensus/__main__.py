from consensus.cli import main
from consensus.network.launcher import hand_over

raise SystemExit(hand_over(main()))
