"""A survey's catalogue files: their columns and weights, read as checked positions and written again."""
