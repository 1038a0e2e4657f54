"""From measurements to scenario files. `mcsched_env.importers` is its public face."""
