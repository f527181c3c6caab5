"""Off-line tools: the simulator, fault injection and reports."""
