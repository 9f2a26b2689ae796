"""The building blocks of a study's sections."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WrapValidator


class Section(BaseModel):
    """A table of a study file. Unknown keys are errors, and no value is converted from another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


def expecting(description: str) -> WrapValidator:
    """Give a key that takes several forms one message, in place of one for each form."""

    def validate(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"expected {description}, not {shortened(value)}") from None

    return WrapValidator(validate)


def is_stand_in(value: Any, kind: str = "") -> bool:
    """Whether this is the name that stands for a Python object, such as `<function lowest_vm_pu>`."""
    return isinstance(value, str) and value.startswith(f"<{kind}") and value.endswith(">")


def shortened(value: Any, most_characters: int = 60) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= most_characters else f"{text[: most_characters - 3]}..."


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Coefficient = Annotated[float, Field(ge=-1, le=1)]
Number = Annotated[int, Field(ge=-(2**63), lt=2**63)]

BusList = Annotated[list[Number], Field(min_length=1), expecting("a list of bus numbers")]
Buses = Annotated[BusList | Literal["all"], expecting('a list of bus numbers, or "all"')]
Branches = Annotated[
    Annotated[list[Number | str], Field(min_length=1)] | Literal["all"],
    expecting('a list of row numbers or "from-to" strings, or "all"'),
]
PerBus = Annotated[float | list[float], expecting("one number, or a list with one per bus")]
NonNegativePerBus = Annotated[
    NonNegative | list[NonNegative], expecting("one number or one per bus, and none negative")
]
PositivePerBus = Annotated[Positive | list[Positive], expecting("one number or one per bus, and all above 0")]
