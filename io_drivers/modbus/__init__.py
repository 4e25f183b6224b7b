"""Modbus over TCP and over serial lines."""
