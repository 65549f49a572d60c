"""Whether a certificate is about a given env and policy."""
