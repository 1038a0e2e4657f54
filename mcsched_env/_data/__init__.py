"""Reading users' files: tables, traces and logs."""
