"""A file for each plot, and the parts that they share."""
