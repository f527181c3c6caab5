"""Tables and self-contained HTML pages for `quality`, `biases` and `evaluate`."""
