"""The local solvers. `choice` picks one for each kind of sum."""
