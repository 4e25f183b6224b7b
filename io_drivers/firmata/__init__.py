"""Boards that run StandardFirmata or ConfigurableFirmata."""
