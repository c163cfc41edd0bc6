"""The survey command's job, from catalogue files to an output folder."""
