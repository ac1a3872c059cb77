"""Readers for every input form, and writers for predictions."""
