"""Plants, and the device emulators that make a plant look like a device."""
