"""The means of running: tasks, child processes, pipes, turns on the event loop, and shards."""
