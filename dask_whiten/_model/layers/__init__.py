"""Filling one window of a cube from each cell's other layers. docs/gaps.md describes the method.

A *series* is one variable, band or level. A *layer* is one series on one date.
"""
