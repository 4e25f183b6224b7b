"""The settings of a Smith predictor."""

from typing import Literal, Self

from pydantic import model_validator

from controller.errors import SettingsError
from controller.settings import Model, Positive, PositiveDuration, Settings, TimeUnit


class SmithSettings(Settings):
    time_unit: TimeUnit | None = None
    model: Model
    form: Literal["plain", "two-dof", "filtered"] = "plain"
    reference_filter: Model | None = None
    filter_time: PositiveDuration | None = None
    on_mismatch: Literal["alarm", "fallback"] = "alarm"
    mismatch_band: Positive | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        model, reference = self.model, self.reference_filter
        if not model.delay:
            raise SettingsError(("model",), "a predictor needs a model with a delay")
        if not model.numerator[-1]:
            raise SettingsError(("model",), "the model has no steady-state gain")
        if self.form != "filtered" and not model.is_stable:
            raise SettingsError(
                ("model",),
                f"the {self.form} predictor cannot hold an integrating or unstable plant: "
                'use form = "filtered"',
            )
        if self.filter_time and self.form != "filtered":
            raise SettingsError(("filter_time",), 'this key needs form = "filtered"')
        if reference and self.form == "plain":
            raise SettingsError(("reference_filter",), 'this key needs form = "two-dof"')
        if reference and not (reference.is_stable and abs(reference.gain - 1) < 1e-9):
            raise SettingsError(("reference_filter",), "it must be stable, with a gain of 1")
        return self
