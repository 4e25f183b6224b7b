"""The Modbus TCP server of `[modbus]`."""
