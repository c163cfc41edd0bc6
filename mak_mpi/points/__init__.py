"""Points as callers give them: checks, units, layouts, angles, the periodic box and seeded draws."""
