"""MQTT through paho: a session with a broker, and the driver for devices behind one."""
