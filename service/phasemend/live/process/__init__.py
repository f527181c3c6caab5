"""The service as processes: signals, workers, shards, saved state and limits."""
