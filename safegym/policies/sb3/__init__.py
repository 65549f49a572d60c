"""Stable-Baselines3's models, files and statistics, and RL Zoo's folders."""
