"""Pictures, each drawn by one rank from small pieces of data."""
