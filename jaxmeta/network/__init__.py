"""Network meta-analysis: many treatments, compared a few at a time."""
