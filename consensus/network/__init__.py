"""Applying L, in one process or by MPI halo exchange, and counting what that sends."""
