"""Whole episodes: their record, the one loop that runs them, and the replay check."""
