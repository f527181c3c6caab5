"""Off-line tools: the simulator, and the evaluation by injected faults."""
