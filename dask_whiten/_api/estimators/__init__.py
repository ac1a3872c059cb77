"""What the scikit-learn estimators share: reading X and y, and walking their rows."""
