"""The kinds of policy, and the checks on what they return."""
