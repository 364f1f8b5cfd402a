"""Methods that sum over all nodes in every iteration: what one would run if not a decentralized one."""
