"""The MPI job: starting it, ending it, and moving bytes between its ranks."""
