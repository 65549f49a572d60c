"""The paper's three methods, with their polynomial bases and their linear program."""
