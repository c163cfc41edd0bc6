"""The stages of a survey's reconstruction. pipeline.py runs them in their order."""
