"""`--workers N`: the pool in the main process, and the program of each worker."""
