"""The curves of sensors that are not linear."""
