"""Reads and changes single numbers inside an array or a structure, leaving the rest as it is."""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import pack_uatype, struct_to_binary, unpack_uatype
from asyncua.ua.uaerrors import UaError

from controller.errors import did_you_mean
from io_drivers.opcua.addresses import Selector
from io_drivers.opcua.layouts import Layout, Member
from io_drivers.opcua.values import LIMITS, to_variant

_MISFIT = "the structure does not match the server's description of it"


class _Element(NamedTuple):
    array: list[Any]
    position: int
    kind: ua.VariantType

    def get(self) -> Any:
        return self.array[self.position]

    def put(self, value: object) -> None:
        self.array[self.position] = value


class _Field(NamedTuple):
    body: bytearray
    offset: int
    kind: ua.VariantType

    def get(self) -> Any:
        return unpack_uatype(self.kind, Buffer(bytes(self.body[self.offset : self.offset + 8])))

    def put(self, value: object) -> None:
        encoded = pack_uatype(self.kind, value)
        self.body[self.offset : self.offset + len(encoded)] = encoded


class _Structure:
    """An encoded structure, with the place of each member: OPC UA part 6, sections 5.2.5 on."""

    def __init__(self, encoded: ua.ExtensionObject, layout: Layout | None) -> None:
        if layout is None or encoded.TypeId != layout.encoding:
            raise ValueError(_MISFIT)
        self.encoding, self.body = encoded.TypeId, bytearray(encoded.Body or b"")
        self._rest = Buffer(bytes(self.body))
        try:
            self.members = self._members(layout)
        except (UaError, struct.error):
            raise ValueError(_MISFIT) from None
        if self._rest:
            raise ValueError(_MISFIT)

    def _members(self, layout: Layout) -> dict[str, Any]:
        present = list(layout.members)
        if layout.form == ua.StructureType.StructureWithOptionalFields:
            mask, optional = self._count(), [m for m in present if m.is_optional]
            present = [m for m in present if not m.is_optional or mask >> optional.index(m) & 1]
        elif layout.form.name.startswith("Union"):
            chosen = self._count()
            present = present[chosen - 1 : chosen] if chosen > 0 else []
        return {member.name: self._member(member) for member in present}

    def _member(self, member: Member) -> Any:
        if member.rank < 1:
            return self._value(member.kind)
        count = self._count()
        if member.rank == 1:
            return self._array(member.kind, [count])
        return self._array(member.kind, [self._count() for _ in range(count)] or [0])

    def _array(self, kind: ua.VariantType | Layout, sizes: list[int]) -> list[Any]:
        if math.prod(max(size, 1) for size in sizes) > len(self._rest) + 1:
            raise ValueError(_MISFIT)
        size, *inner = sizes
        return [self._array(kind, inner) if inner else self._value(kind) for _ in range(size)]

    def _value(self, kind: ua.VariantType | Layout) -> Any:
        if isinstance(kind, Layout):
            return self._members(kind)
        field = _Field(self.body, self._rest.cur_pos, kind)
        unpack_uatype(kind, self._rest)
        return field

    def _count(self) -> int:
        return int(unpack_uatype(ua.VariantType.Int32, self._rest))


def as_encoded(value: object) -> ua.ExtensionObject | None:
    """A structure in its encoded form; asyncua has decoded those of the standard."""
    if isinstance(value, ua.ExtensionObject):
        return value
    encoding = ua.typeid_by_extension_objects.get(type(value))
    return _packed(encoding, struct_to_binary(value)) if encoding else None


class Contents:
    """One value of a node. Its methods raise `ValueError` with the reason."""

    def __init__(self, variant: ua.Variant | None, layout: Layout | None) -> None:
        self._variant, self._layout = variant or ua.Variant(), layout
        self._top = [_encoded(self._variant.Value)]  # in lists of its own

    def number(self, selectors: Sequence[Selector]) -> float:
        return float(self._find(selectors).get())

    def kind(self, selectors: Sequence[Selector]) -> ua.VariantType:
        return self._find(selectors).kind

    def change(self, selectors: Sequence[Selector], raw: float) -> bool:
        """False if it has that value already."""
        slot = self._find(selectors)
        value = to_variant(raw, slot.kind).Value
        differs = pack_uatype(slot.kind, value) != pack_uatype(slot.kind, slot.get())
        slot.put(value)
        return differs

    def variant(self) -> ua.Variant:
        was = self._variant
        return ua.Variant(_encoded(self._top[0]), was.VariantType, was.Dimensions, was.is_array)

    def _find(self, selectors: Sequence[Selector]) -> _Element | _Field:
        found: Any = _Element(self._top, 0, self._variant.VariantType)
        for selector in selectors:
            if isinstance(found, _Element):
                found = self._step_from(found, selector)
            else:
                found = _inside(found, selector)
        if not isinstance(found, _Element | _Field) or found.kind not in LIMITS:
            raise ValueError("this part of the node is not a number")
        if not isinstance(found.get(), int | float):
            raise ValueError("this part of the node is an array, not a number")
        return found

    def _step_from(self, element: _Element, selector: Selector) -> Any:
        if encoded := as_encoded(element.get()):
            element.put(_Structure(encoded, self._layout))
        value = element.get()
        if isinstance(value, _Structure):
            return _inside(value.members, selector)
        _inside(value, selector)
        return _Element(value, int(selector), element.kind)


def _inside(whole: object, selector: Selector) -> Any:
    if isinstance(selector, int):
        if not isinstance(whole, list):
            raise ValueError(f"there is no array to take [{selector}] from")
        if selector >= len(whole):
            raise ValueError(f"the array has {len(whole)} elements, counted from 0")
        return whole[selector]
    if not isinstance(whole, dict):
        raise ValueError(f'there is no structure to take "{selector}" from')
    if selector not in whole:
        raise ValueError(f'the structure has no "{selector}".{did_you_mean(selector, whole)}')
    return whole[selector]


def _encoded(value: Any) -> Any:
    if isinstance(value, _Structure):
        return _packed(value.encoding, bytes(value.body))
    return [_encoded(part) for part in value] if isinstance(value, list) else value


def _packed(encoding: ua.NodeId, body: bytes) -> ua.ExtensionObject:
    return ua.ExtensionObject(encoding, ua.ByteString(body))
