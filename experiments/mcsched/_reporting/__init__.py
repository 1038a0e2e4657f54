"""What the reports share: notices, rows of figures, and curves."""
