"""MPI alone: shared errors, routing rows between ranks, ghosts, and what rank 0 reports."""
