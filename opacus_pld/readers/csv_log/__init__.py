"""CSV logs of a run."""
