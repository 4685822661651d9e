"""Which network to emulate, and how."""

from typing import Annotated, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from nps2.controller.settings import Framework
from nps2.controller.sites import Sites


class Network(Sites):
    delay: Annotated[float, Field(ge=0, le=1000)] | Literal["distance"] = Field(
        0, description="each link's delay in ms, or `distance` for 5 µs a km"
    )
    controller: Framework | None = Field(
        None, description="what runs the app (default: Ryu if installed)"
    )

    @field_validator("delay", mode="wrap")
    @classmethod
    def _is_delay(cls, delay: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return validate(delay)
        except ValueError:
            raise ValueError(f"should be 0 to 1000 ms, or 'distance', not {delay!r}.") from None
