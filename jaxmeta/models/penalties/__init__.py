"""What is added to a log-likelihood: the built-in penalties, priors, and the user's own."""
