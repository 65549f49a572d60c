"""Where chunks run, the order in which they are taken, and the folder that keeps them."""
