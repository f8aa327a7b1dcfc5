"""For each model: how it is built from checked input, and what a reader is told about it."""
