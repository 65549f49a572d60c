"""Drawing independent transitions from an env under a policy."""
