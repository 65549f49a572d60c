"""Every file format, with its migrations."""
