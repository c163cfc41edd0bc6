"""Mock surveys: cutting one out of a simulation, and reconstructing it."""
