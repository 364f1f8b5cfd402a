"""`interior-point`: Newton's system for the whole problem, eliminated along the spanning tree."""
