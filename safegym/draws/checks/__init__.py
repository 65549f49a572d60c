"""Short trials before and after sampling. Each is a function that returns what it found, or refuses."""
