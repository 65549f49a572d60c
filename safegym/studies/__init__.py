"""Studies: questions that take several runs of episodes to answer."""
