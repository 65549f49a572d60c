"""Small tools that know nothing of safety: arguments, files, and users' objects."""
