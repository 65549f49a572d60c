"""Understanding a Gymnasium env: its wrappers, its state, its identity and its copies."""
