"""Other people's snapshots and catalogues of periodic boxes.

read.py has `read_catalog`. It asks registry.py for the input's format, whose module in formats/ describes the files as
a Source (source.py), from which each rank reads its share. General tables come from ../tables/, through tables.py.
"""
