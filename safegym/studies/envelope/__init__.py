"""`envelope`: the ranges of parameters over which a policy is safe."""
