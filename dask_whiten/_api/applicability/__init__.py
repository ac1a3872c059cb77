"""The area of applicability of a fitted model, after Meyer and Pebesma (2021)."""
