"""The formats of a choice's and an envelope's files. Each holds the result's fields by name, certificates included."""

CHOICE, ENVELOPE, VERSION = "safegym-choice", "safegym-envelope", 1
