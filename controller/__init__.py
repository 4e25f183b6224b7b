"""Signals, models, blocks, the program that wires them, the scan and the driver interface."""
