"""The asyncio service: NTRIP in and out, MQTT, HTTP and supervision."""
