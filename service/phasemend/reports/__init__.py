"""Tables and self-contained HTML pages of the analysis commands."""
