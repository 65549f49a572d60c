"""`Plant`: an env from equations."""
