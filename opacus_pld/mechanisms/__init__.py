"""Mechanisms: each knows the P and Q mass of an interval of privacy loss, and nothing else."""
