"""Tables in general formats. Boxes and surveys read them through this layer, and surveys also rewrite them.

table.py      what a table offers: its columns, its rows in batches, and a copy with some columns replaced
arrays.py     the usual way to offer that: as named arrays that read their rows on demand
choice.py     which table to read, in a file that has several
registry.py   the list of formats, and `open_table`
precision.py  columns whose type may not hold a shifted coordinate
notes.py      warnings about a table
writing.py    one file on rank 0 from the batches of all ranks, for a format that they cannot write side by side
fits.py, hdf5.py, numpy_files.py, parquet.py, text.py    the formats; the other modules are their helpers

To add a format, write one module and add its name to `FORMATS` in registry.py. Every command then reads it, for boxes
and for surveys. The module has:

NAME                       what help texts and messages call the format
recognises(path, head)     whether a file is in this format; `head` is its first bytes, decompressed
table_in(path, query)      its table: a subclass of `ArrayTable`, with the two methods `open_file` and `write_copy`
files_in(folder)           only if a folder of such files is one table: those files, in their order

`write_copy` is built on io/outputs/: streams.py for rows that follow each other, or shared_files.py for any places.
tests/toy_format.py is a whole example. A library that the format needs is loaded with `optional_module`, and is named
as an extra in pyproject.toml and in doctor/libraries.py.
"""
