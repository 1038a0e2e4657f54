"""Many copies of a scenario stepped in one call, and one long path played as such copies."""
