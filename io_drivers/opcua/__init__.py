"""OPC UA servers as devices. The scan holds `driver`; asyncua runs in `worker`."""
