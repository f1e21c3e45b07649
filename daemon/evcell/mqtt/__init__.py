"""The MQTT interface: the gateway of the daemon, its embedded broker, and a client."""
