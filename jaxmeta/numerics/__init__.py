"""Linear algebra, roots and arithmetic, with no statistics in them."""
