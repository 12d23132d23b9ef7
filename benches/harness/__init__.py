"""Generating data, timing processes and reporting."""
