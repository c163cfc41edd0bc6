"""Parsing text, as people save it."""
