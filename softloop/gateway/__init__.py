"""The process that faces people: OPC UA, the web page, history and retained state."""
