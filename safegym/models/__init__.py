"""Models that rank states by risk: fitting them, and evaluating them with NumPy."""
