"""Reads and checks the TOML file."""
