"""Conditional draws at new rows, and the averages of groups of them."""
