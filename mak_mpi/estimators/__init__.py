"""From the cells of a solved transport to the linear density field."""
