"""Other people's methods, and scores, for the benchmarks to compare with."""
