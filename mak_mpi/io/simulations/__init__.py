"""Other people's snapshots and catalogues of periodic boxes."""
