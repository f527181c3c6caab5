"""Products that only read cleaned epochs: smoothing, quality and wide-lane delays."""
