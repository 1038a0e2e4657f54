"""Many copies of a scenario under one batch policy, and one long path played that way."""
