"""Signals with known truth, and the scores of results against that truth."""
