"""From particles today to the linear density field."""
