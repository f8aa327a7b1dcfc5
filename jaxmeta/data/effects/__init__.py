"""Effects and their variances, as papers report them or from raw summaries."""
