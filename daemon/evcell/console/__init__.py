"""The operators' console: a web server that is an MQTT client and a reader of the store."""
