"""Scenarios: their fields, their names, their load, and how they are read."""
