"""The public functions and their results: arguments in, objects out, and no arithmetic."""
