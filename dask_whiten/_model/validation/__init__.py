"""Rows held out by place, and what their errors decide: the blend and the calibration."""
