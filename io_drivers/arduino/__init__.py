"""Boards that run the sketch in firmware/softloop_io."""
