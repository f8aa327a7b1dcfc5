"""Checks input, batches it and names the results."""
