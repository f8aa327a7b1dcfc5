"""From moderators, as the user names them, to a design matrix."""
