"""What a stop may write: an output that is safe when on waits for those that it excludes."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from controller.errors import SettingsError
from controller.tags import OutputSettings

Excludes = Mapping[str, Sequence[str]]
"""By output, the outputs that may not be on together with it. Both of a pair are listed."""


def check_excludes(outputs: Mapping[str, OutputSettings], excludes: Excludes) -> None:
    """Raise `SettingsError` for a pair that could not keep apart."""
    for name, others in excludes.items():
        output = outputs[name]
        if output.range and not output.range[0] <= 0 <= output.range[1]:
            cause = f"it must include 0, since {name} has to be off while {others[0]} is on"
            raise SettingsError(("outputs", name, "range"), cause)
        for other in others:
            if output.safe and outputs[other].safe:
                cause = f"{name} and {other} exclude each other, so one must have safe = 0"
                raise SettingsError(("outputs", name, "safe"), cause)


class SafeValues:
    """Shared by the devices of one stop, which tell it what they have confirmed."""

    def __init__(
        self, outputs: Mapping[str, OutputSettings], excludes: Excludes, are_on: Collection[str]
    ) -> None:
        """`are_on` are those that the scan has let on already, so they need not wait again."""
        self._outputs = outputs
        # By output that is held at 0, the partners not yet confirmed at 0. An unknown name stays.
        self.waiting: dict[str, set[str]] = {}
        for name, output in outputs.items():
            partners = {
                partner
                for partner in excludes.get(name, ())
                if partner not in outputs or outputs[partner].device
            }
            if output.safe and output.device and partners and name not in are_on:
                self.waiting[name] = partners

    def raw(self, name: str) -> float:
        output = self._outputs[name]
        return output.to_raw(0.0 if name in self.waiting else output.safe or 0.0)

    def note_confirmed(self, names: Iterable[str]) -> None:
        off = {name for name in names if not self._outputs[name].safe}
        self.waiting = {
            name: left for name, partners in self.waiting.items() if (left := partners - off)
        }
