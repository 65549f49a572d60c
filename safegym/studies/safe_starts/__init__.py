"""`safe_starts`: the starts from which a policy is certified to stay safe."""
