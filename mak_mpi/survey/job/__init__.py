"""The survey command's job, from catalogue files to an output folder. run.py takes its steps in their order."""
