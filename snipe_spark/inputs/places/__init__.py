"""Reads the coins of a test in places: a switchback's schedule, or requests."""
