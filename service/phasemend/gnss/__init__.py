"""What every layer shares: signals, time, orbits, combinations, epochs and events."""
