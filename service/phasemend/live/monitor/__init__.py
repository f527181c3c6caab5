"""What operators see: each station's status, the metrics, the status page and the log."""
