"""Checks an installation. Only `trials` needs more than the standard library, since any import may be the fault."""
