"""The rows of the live table in the terminal."""

from softloop.gateway.hub import Hub

_MOST_ROWS = 100


def overview(hub: Hub) -> list[list[str]]:
    if not hub.is_live():
        return [["the scan is not running"]]

    def shown(path: str) -> str:
        value, good, _ = hub.glance(path)
        text = f"{value:.5g} {hub.points[path].unit}" if isinstance(value, float) else str(value)
        return (text if good else "bad").ljust(12)

    config = hub.config
    scans = f"{shown('system.scans').strip()} scans", f"{shown('system.missed').strip()} missed"
    rows = [[config.name, *scans, f"p99 {shown('system.lateness_p99')}"]]
    alarms = [entry for entry in hub.alarms.entries() if entry.active and not entry.shelved_until]
    rows += [["ALARM", entry.path, entry.priority] for entry in alarms[:_MOST_ROWS]]
    loops = config.single_loops
    keys = ["pv", "setpoint", "output", "mode", "limit"]
    if loops:
        rows += [[], ["loop", *keys]]
        rows += [[name, *(shown(f"{name}.{key}") for key in keys)] for name in loops[:_MOST_ROWS]]
    rows += [[], *([name, shown(name)] for name in [*config.inputs, *config.outputs][:_MOST_ROWS])]
    return [row + [""] * (1 + len(keys) - len(row)) for row in rows]
