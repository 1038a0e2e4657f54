"""Reading tables, columns and times as people save them. It knows nothing of scenarios."""
