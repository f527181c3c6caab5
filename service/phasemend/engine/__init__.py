"""Cycle-slip detection and repair, one file per method."""
