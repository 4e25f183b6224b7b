"""Plants, and the faces that make a plant look like a device."""
