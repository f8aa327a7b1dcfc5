"""Random-effects meta-analysis and meta-regression by penalized likelihood."""
