"""The linear-combination (LC) detectors, and the panel that runs them all."""
