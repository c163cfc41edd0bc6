"""Semi-discrete optimal transport in a periodic box. Nothing here knows about cosmology."""
