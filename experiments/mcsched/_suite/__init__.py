"""The frozen benchmark suites, and their leaderboard."""
