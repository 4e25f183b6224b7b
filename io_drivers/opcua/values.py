"""Between raw numbers and OPC UA values."""

from asyncua import ua

from io_drivers.raw_numbers import clamp, whole

_Type = ua.VariantType
LIMITS: dict[ua.VariantType, tuple[float, float]] = {
    _Type.Boolean: (0, 1),
    _Type.SByte: (-(2**7), 2**7 - 1),
    _Type.Byte: (0, 2**8 - 1),
    _Type.Int16: (-(2**15), 2**15 - 1),
    _Type.UInt16: (0, 2**16 - 1),
    _Type.Int32: (-(2**31), 2**31 - 1),
    _Type.UInt32: (0, 2**32 - 1),
    _Type.Int64: (-(2**63), 2**63 - 1),
    _Type.UInt64: (0, 2**64 - 1),
    _Type.Float: (-3.4028234663852886e38, 3.4028234663852886e38),
    _Type.Double: (-1e308, 1e308),
}


def to_variant(raw: float, kind: ua.VariantType) -> ua.Variant:
    """The nearest value of this type."""
    if kind in (_Type.Float, _Type.Double):
        return ua.Variant(float(clamp(raw, *LIMITS[kind])), kind)
    count = whole(raw, *LIMITS[kind])
    return ua.Variant(bool(count) if kind == _Type.Boolean else count, kind)


def check_quality(value: ua.DataValue) -> None:
    if value.StatusCode is not None and not value.StatusCode.is_good():
        raise ValueError(value.StatusCode.name)


def to_raw(value: ua.DataValue) -> float:
    """The number in a value of good quality, or `ValueError` with the reason."""
    check_quality(value)
    content = value.Value.Value if value.Value else None
    if isinstance(content, list):
        raise ValueError("the node holds an array, not a number. Add an index, such as [0]")
    if not isinstance(content, int | float):
        raise ValueError(f"the node holds {content!r:.40}, not a number")
    return float(content)
