"""Binomial bounds, betting and sample sizes, with no knowledge of envs or methods."""
