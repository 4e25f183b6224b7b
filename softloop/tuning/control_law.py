"""The keys that a tuning rule hands back, as a control law whose margins can be taken."""

from pydantic import ValidationError

from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput
from softloop.stability.control_law import loop_margins, open_loop
from softloop.tuning.design import Block

__all__ = ["block_settings", "loop_margins", "open_loop"]


def block_settings(block: Block) -> PidSettings:
    """Settings from the keys of a block, which need not include its wiring."""
    keys = {key: value for key, value in block.items() if key != "type"}
    try:
        return PidSettings.model_validate({"type": "pid", "pv": "pv", "setpoint": 0.0} | keys)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        cause = str(problem.get("ctx", {}).get("error", problem["msg"]))
        raise BadInput(f"{where}: {cause}" if where else cause) from None
