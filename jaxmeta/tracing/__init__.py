"""All that reads a traced program: to run it on many data sets, or to tell it from another."""
