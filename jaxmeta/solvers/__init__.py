"""Finding maxima: one solver for any model, and faster ones for the usual models."""
