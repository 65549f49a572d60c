"""Certificates for people: text, plots and a page."""
