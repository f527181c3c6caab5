"""The ACS paper's experiment on any recording: inject known slips, clean, and count what came of them."""
