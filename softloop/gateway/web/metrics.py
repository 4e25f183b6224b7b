"""Every value and alarm, in Prometheus's text format."""

import json
import math

from softloop.gateway.hub import Hub

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def metrics_text(hub: Hub) -> str:
    families: dict[str, list[str]] = {"value gauge": [], "good gauge": [], "alarm gauge": []}
    for path, point in hub.points.items():  # a path holds no character that needs escaping
        value, good, _time = hub.read(path)
        if point.kind == "choice":
            families.setdefault("state gauge", []).append(
                f'{{path="{path}",state={json.dumps(value)}}} {1 if good else "NaN"}'
            )
        else:
            family = "alarm gauge" if point.alarm else "value gauge"
            value = hub.alarms.get(path).active if point.alarm else value
            families[family].append(
                f'{{path="{path}"}} {_number(float(value) if good else math.nan)}'
            )
        if point.quality:
            families["good gauge"].append(f'{{path="{path}"}} {int(good)}')
    families |= _alarm_families(hub)
    families["up gauge"] = [f" {int(hub.is_live())}"]
    for key in ("scans", "missed"):
        families[f"{key}_total counter"] = [f" {hub.read(f'system.{key}').value}"]
    return "".join(
        f"# TYPE softloop_{family}\n"
        + "".join(f"softloop_{family.split()[0]}{sample}\n" for sample in samples)
        for family, samples in families.items()
    )


def _alarm_families(hub: Hub) -> dict[str, list[str]]:
    listed = [
        f'{{path="{entry.path}",priority="{entry.priority}",'
        f'acknowledged="{json.dumps(entry.acknowledged)}",'
        f'shelved="{json.dumps(entry.shelved_until is not None)}"}} {int(entry.active)}'
        for entry in hub.alarms.entries()
    ]
    totals = [f'{{path="{path}"}} {count}' for path, count in hub.alarms.totals.items()]
    return {"listed_alarm gauge": listed, "raised_total counter": totals}


def _number(value: float) -> str:
    return {"nan": "NaN", "inf": "+Inf", "-inf": "-Inf"}.get(repr(value), repr(value))
