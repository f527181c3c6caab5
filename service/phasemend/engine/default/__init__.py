"""The `default` profile: predicted ranges, learned noise, and a receiver clock from all satellites."""
