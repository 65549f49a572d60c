"""The formats of a choice's and an envelope's files. Each holds the result's fields by name, certificates included."""

CHOICE = "safegym-choice"
ENVELOPE = "safegym-envelope"
VERSION = 2
