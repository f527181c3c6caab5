"""Smoothing, multipath and wide-lane delays. They only read cleaned epochs; start at `accumulator`."""
