"""The user's env as a simulator: one file for each kind of env, with adapters, copies and seeding."""
