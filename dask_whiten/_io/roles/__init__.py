"""The role of each column of an input, in training and for new rows."""
