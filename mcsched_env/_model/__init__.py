"""The rules of a slot, and the state they act on. `mcsched_env.plain` states them readably."""
