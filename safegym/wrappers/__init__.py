"""Gymnasium wrappers: the certified bound in `info`, and noise."""
