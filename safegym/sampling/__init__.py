"""What episodes and draws share: the problem, its envs in this process, and chunks of work."""
