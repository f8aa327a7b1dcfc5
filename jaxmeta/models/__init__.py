"""The models, each of which states its log-likelihood once, and their penalties."""
