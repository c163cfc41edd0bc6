"""Command line: each module parses one subcommand and calls the library."""
