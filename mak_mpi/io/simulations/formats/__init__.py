"""One module per input format, listed in registry.py.

Each has two functions. `recognises(probe)` says whether an input is in its format. `describe(path, options)` gives a
`Source`, with the facts that the files state and the means to read any of their rows, but reads none of those yet.
"""
