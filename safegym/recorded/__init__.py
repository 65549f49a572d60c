"""Transitions in files: reading them, judging whether they are independent, and writing them."""
