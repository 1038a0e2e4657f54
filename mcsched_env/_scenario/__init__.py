"""Scenarios: their fields, their names, and how they are read."""
