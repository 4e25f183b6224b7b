"""A real-time soft-PLC for process loops."""
