"""The compiled simulator. Nothing here is public, and callers check its input."""
