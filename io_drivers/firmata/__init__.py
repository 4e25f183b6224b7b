"""Boards that run StandardFirmata."""
