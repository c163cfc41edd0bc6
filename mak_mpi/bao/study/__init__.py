"""The study: the error of the BAO scale under each method, over pairs of simulations.

A *pair* is two boxes with the same phases, its *members*: one with baryon wiggles and one without. A *method* is one
way to get a spectrum from a box: its initial field, a reconstruction, or its final particles.

`read` turns a TOML file into the types of `config`, which `checks` examines. For each box, `particles` gets the points,
`boxes` or `surveys` measures every method, and `folder` keeps the spectra. `table` and `figures` show the fits to them.
`run` does all this in order.
"""
