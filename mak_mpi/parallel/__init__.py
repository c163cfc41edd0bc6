"""Everything about MPI that is not physics: shared errors, routing rows between ranks, decomposition."""
