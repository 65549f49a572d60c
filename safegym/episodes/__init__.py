"""Whole episodes: their records, the two loops that run them, the stream that yields them, and the replay check."""
