"""Formats turn a file or an object into a table of named columns. They know nothing of episodes."""
