"""Mathematics with no knowledge of envs or methods."""
