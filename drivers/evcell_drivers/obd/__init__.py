"""A vehicle's OBD-II and UDS data, read over ISO-TP on CAN."""
