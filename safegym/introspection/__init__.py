"""The code that looks inside users' objects: fingerprints, settings, copies, carried state and random generators."""
