"""More cores: a pool in the main process, and a `Fleet` in each child."""
