"""Errors, checks, limits and progress, which every other part uses."""
