"""Files of arrays: their groups and levels, and many of them as one input."""
