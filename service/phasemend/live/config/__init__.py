"""The configuration: its keys, the layers that give them, and their checks."""
