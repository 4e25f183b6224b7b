"""Writes outputs so that nothing else in their nodes changes."""

from collections.abc import Mapping

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from io_drivers.opcua.contents import Contents
from io_drivers.opcua.nodes import Place
from io_drivers.opcua.requests import Requests, attribute_of
from io_drivers.opcua.values import to_variant

_Part = tuple[ua.NodeId, str | None]  # a node, or one element of it

# How servers say that they read single elements but write only whole arrays.
_NO_RANGES = (
    "BadWriteNotSupported",
    "BadIndexRangeInvalid",
    "BadNotSupported",
    "BadNotImplemented",
)


async def write_all(
    requests: Requests, places: dict[str, Place], raws: Mapping[str, float]
) -> dict[str, str]:
    """Returns why each refused output was. Amends the places whose index range is refused."""
    refused = await _write_once(requests, places, raws)
    again = {
        name: raws[name]
        for name, why in refused.items()
        if places[name].index_range and why in _NO_RANGES
    }
    for name in again:
        places[name] = places[name]._replace(range_length=0)
        del refused[name]
    return refused | await _write_once(requests, places, again)


async def _write_once(
    requests: Requests, places: Mapping[str, Place], raws: Mapping[str, float]
) -> dict[str, str]:
    direct, shared = [], dict[_Part, list[str]]()
    for name, raw in raws.items():
        place = places[name]
        part = place.node, place.index_range
        if place.is_written_alone:
            direct.append(([name], _item(part, _alone(place, raw))))
        else:
            shared.setdefault(part, []).append(name)
    # These first, so that a whole value which is written back has them in it.
    refused = await _send(requests, direct)
    wholes = await requests.read([attribute_of(node, index_range=at) for node, at in shared])
    changed = []
    for (part, names), whole in zip(shared.items(), wholes, strict=True):
        if whole.StatusCode is not None and whole.StatusCode.is_bad():
            refused |= dict.fromkeys(names, whole.StatusCode.name)
            continue
        contents, differing = Contents(whole.Value, places[names[0]].layout), []
        for name in names:
            try:
                if contents.change(places[name].within_range, raws[name]):
                    differing.append(name)
            except ValueError as error:
                refused[name] = str(error)
        if differing:
            changed.append((differing, _item(part, contents.variant())))
    return refused | await _send(requests, changed)


def _alone(place: Place, raw: float) -> ua.Variant:
    assert place.kind
    variant = to_variant(raw, place.kind)
    if not place.range_length:
        return variant
    dimensions = [ua.Int32(1)] * place.range_length if place.range_length > 1 else None
    return ua.Variant([variant.Value], place.kind, dimensions)


def _item(part: _Part, variant: ua.Variant) -> ua.WriteValue:
    # Many servers refuse a write that carries a status or a timestamp.
    return ua.WriteValue(
        part[0], AttributeIds.Value, part[1], ua.DataValue(variant, StatusCode=None)
    )


async def _send(
    requests: Requests, writes: list[tuple[list[str], ua.WriteValue]]
) -> dict[str, str]:
    statuses = await requests.write([item for _, item in writes])
    return {
        name: status.name
        for (names, _), status in zip(writes, statuses, strict=True)
        for name in names
        if not status.is_good()
    }
