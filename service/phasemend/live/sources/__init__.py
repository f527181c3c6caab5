"""Where bytes come from: NTRIP casters, TCP ports and recordings. Each delivers to a `Feed`."""
