"""The `es` agent: a small network gives every packet a bonus, in any scenario."""
