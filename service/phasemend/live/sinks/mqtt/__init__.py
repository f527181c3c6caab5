"""The way to the broker: payloads, bounded queues, the connection, and the embedded broker."""
