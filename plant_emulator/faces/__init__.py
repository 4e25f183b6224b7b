"""The earlier name of `plant_emulator.devices`, which other packages import."""
