"""`choose`: the safest of some policies."""
