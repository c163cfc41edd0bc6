"""Mock surveys: cutting one out of a simulation, writing it as catalogues, and reconstructing it."""
