"""Initial conditions, FastPM steps and mock tracers."""
