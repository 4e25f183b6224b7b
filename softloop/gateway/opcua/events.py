"""Events, and the filter by which a client chooses among them and their fields."""

import fnmatch
import operator
import re
import secrets
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua import FilterOperator, ObjectIds, StatusCodes

from softloop.gateway.opcua.statuses import ServiceError, status
from softloop.gateway.opcua.tree import standard

CONDITION_ID = ""  # among the fields: the condition's own node id has no browse path
_MOST_FIELDS, _MOST_OPERANDS, _LONGEST_PATTERN = 500, 200, 200
_NULL = ua.Variant()

_SUPERTYPE = {
    ObjectIds.AlarmConditionType: ObjectIds.AcknowledgeableConditionType,
    ObjectIds.AcknowledgeableConditionType: ObjectIds.ConditionType,
    ObjectIds.ConditionType: ObjectIds.BaseEventType,
    ObjectIds.RefreshStartEventType: ObjectIds.SystemEventType,
    ObjectIds.RefreshEndEventType: ObjectIds.SystemEventType,
    ObjectIds.SystemEventType: ObjectIds.BaseEventType,
    ObjectIds.EventQueueOverflowEventType: ObjectIds.BaseEventType,
}


class UaEvent(NamedTuple):
    kind: int  # a standard event type
    fields: dict[str, ua.Variant]  # by browse path, such as "ActiveState/Id"

    def is_of(self, wanted: object) -> bool:
        kind: int | None = self.kind
        while kind and standard(kind) != wanted:
            kind = _SUPERTYPE.get(kind)
        return kind is not None


def moment(when: float) -> ua.Variant:
    return ua.Variant(datetime.fromtimestamp(when, UTC), ua.VariantType.DateTime)


def server_event(kind: int, message: str, when: float) -> UaEvent:
    """With the fields that every event has."""
    fields = {
        "EventId": ua.Variant(secrets.token_bytes(16)),
        "EventType": ua.Variant(standard(kind)),
        "SourceNode": ua.Variant(standard(ObjectIds.Server)),
        "SourceName": ua.Variant("Server"),
        "Time": moment(when),
        "ReceiveTime": moment(when),
        "Message": ua.Variant(ua.LocalizedText(message)),
        "Severity": ua.Variant(1, ua.VariantType.UInt16),
    }
    return UaEvent(kind, fields)


def _like(text: str, pattern: str) -> bool:
    """Part 4's wildcards are the shell's under other names, and those match in linear time."""
    signs = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "\\[": "[[]"}
    parts = re.findall(r"\\.|\[[^]]+]|.", pattern[:_LONGEST_PATTERN], re.DOTALL)
    shell = (signs.get(p) or re.sub(r"^\[\^", "[!", p.removeprefix("\\")) for p in parts)
    return fnmatch.fnmatchcase(text, "".join(shell))


def _both(a: object, b: object) -> bool | None:
    return False if a is False or b is False else True if a is True and b is True else None


def _either(a: object, b: object) -> bool | None:
    return True if a is True or b is True else False if a is False and b is False else None


# With its number of operands; 0 for two or more. None is the logic's third value.
_OPERATORS: dict[FilterOperator, tuple[int, Callable[..., Any]]] = {
    FilterOperator.Equals: (2, lambda a, b: None if a is None or b is None else a == b),
    FilterOperator.IsNull: (1, lambda a: a is None),
    FilterOperator.GreaterThan: (2, operator.gt),
    FilterOperator.LessThan: (2, operator.lt),
    FilterOperator.GreaterThanOrEqual: (2, operator.ge),
    FilterOperator.LessThanOrEqual: (2, operator.le),
    FilterOperator.Like: (2, _like),
    FilterOperator.Not: (1, lambda a: not a if isinstance(a, bool) else None),
    FilterOperator.Between: (3, lambda a, low, high: low <= a <= high),
    FilterOperator.InList: (0, lambda a, *choices: None if a is None else a in choices),
    FilterOperator.And: (2, _both),
    FilterOperator.Or: (2, _either),
    FilterOperator.OfType: (1, UaEvent.is_of),
    FilterOperator.BitwiseAnd: (2, operator.and_),
    FilterOperator.BitwiseOr: (2, operator.or_),
}


class EventFilter:
    def __init__(self, rule: ua.EventFilter) -> None:
        self._selected, self._elements = rule.SelectClauses, rule.WhereClause.Elements
        operands = sum(len(element.FilterOperands or ()) for element in self._elements)
        if not 0 < len(self._selected) <= _MOST_FIELDS or operands > _MOST_OPERANDS:
            raise ServiceError(StatusCodes.BadEventFilterInvalid)
        for index, element in enumerate(self._elements):
            self._check(index, element)
        each = [status(_unfit(clause)) for clause in self._selected]
        self.result = ua.EventFilterResult(SelectClauseResults=each)

    def select(self, event: UaEvent) -> list[ua.Variant]:
        return [_field(event, clause) for clause in self._selected]

    def passes(self, event: UaEvent) -> bool:
        """An element refers only to later ones, so each is worked out once, from the last."""
        results: dict[int, object] = {}
        for index, element in reversed(list(enumerate(self._elements))):
            values = [_operand(event, operand, results) for operand in element.FilterOperands]
            if element.FilterOperator == FilterOperator.OfType:
                values.insert(0, event)
            try:
                results[index] = _OPERATORS[element.FilterOperator][1](*values)
            except Exception:  # operands that do not go together, whatever their types raise
                results[index] = None
        return results.get(0, True) is True

    def _check(self, index: int, element: ua.ContentFilterElement) -> None:
        if element.FilterOperator not in _OPERATORS:
            raise ServiceError(StatusCodes.BadMonitoredItemFilterUnsupported)
        count, _ = _OPERATORS[element.FilterOperator]
        operands: Sequence[object] = element.FilterOperands or ()
        fits = len(operands) == count if count else len(operands) >= 2
        for operand in operands:
            if isinstance(operand, ua.ElementOperand):
                fits &= index < operand.Index < len(self._elements)
            else:
                fits &= isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand)
        if not fits:
            raise ServiceError(StatusCodes.BadEventFilterInvalid)


def _unfit(clause: ua.SimpleAttributeOperand) -> int:
    wanted = ua.AttributeIds.Value if clause.BrowsePath else ua.AttributeIds.NodeId
    return StatusCodes.Good if clause.AttributeId == wanted else StatusCodes.BadAttributeIdInvalid


def _field(event: UaEvent, clause: ua.SimpleAttributeOperand) -> ua.Variant:
    """Null for a field that this event does not have."""
    path, kind = clause.BrowsePath or [], clause.TypeDefinitionId
    if _unfit(clause) or len(path) > 3 or not (kind.is_null() or event.is_of(kind)):
        return _NULL
    return event.fields.get("/".join(name.Name or "?" for name in path), _NULL)


def _operand(event: UaEvent, operand: Any, results: dict[int, object]) -> object:
    if isinstance(operand, ua.ElementOperand):
        return results[operand.Index]
    is_literal = isinstance(operand, ua.LiteralOperand)
    value = (operand.Value if is_literal else _field(event, operand)).Value
    return value.Text if isinstance(value, ua.LocalizedText) else value
