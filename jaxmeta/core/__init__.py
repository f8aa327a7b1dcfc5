"""The pure JAX layer."""
