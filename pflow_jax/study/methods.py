"""The `[method]` section."""

from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, TypeAdapter, field_validator, model_validator

from pflow_jax.study.fields import Count, Number, Section, expecting

ForecastClasses = Literal[3, 5, 7, 9]
Order = Annotated[int, Field(ge=0)]

SAMPLERS = ("auto", "monte-carlo", "cross-entropy")
_ORDERS = expecting("a whole number from 0, or such numbers by type, as in { units = 2, branches = 1 }")
_MOST_SAMPLES = 2**53  # they are counted in floats


def refuse_changed(section: Section, prefix: str, keys: Iterable[str], cause: str) -> None:
    """Raise if any of the keys differs from its default."""
    fields = type(section).model_fields
    changed = [
        key for key in keys if getattr(section, key) != fields[key].get_default(call_default_factory=True)
    ]
    if changed:
        raise ValueError(f"{', '.join(prefix + key for key in changed)}: {cause}")


class Method(Section):
    """A kind narrows `name` to the methods that it has."""

    name: str = "auto"
    target_cov: float = Field(default=0.01, gt=0, lt=1)
    max_samples: Count = Field(default=100_000_000, le=_MOST_SAMPLES)
    samples: int | None = Field(default=None, ge=1, le=_MOST_SAMPLES)
    max_seconds: float | None = Field(default=None, gt=0)
    forecast_classes: ForecastClasses | None = None

    @model_validator(mode="before")
    @classmethod
    def _whole_counts(cls, keys: Any) -> Any:
        """TOML reads 1e6 as a float."""
        if not isinstance(keys, dict):
            return keys
        counts = {name: keys.get(name) for name in ("samples", "max_samples")}
        return keys | {name: int(x) for name, x in counts.items() if isinstance(x, float) and x.is_integer()}


class ListedState(Section):
    """What is out. A row of several units stands here once for each that is out."""

    units: list[Number | str] = []
    branches: list[Number | str] = []
    compensators: list[Number] = []
    common_mode: list[Number | str] | None = None


class Orders(Section):
    """The most that are out at once: of each type of equipment, and of all together."""

    units: Order | None = None
    branches: Order | None = None
    compensators: Order | None = None
    common_mode: Order | None = None
    total: Order | None = None


_STATES = TypeAdapter(Annotated[list[ListedState], Field(min_length=1)], config={"defer_build": True})


class Estimation(Method):
    """The methods that every sampled kind has. A key that the chosen one would ignore is refused."""

    name: Literal["auto", "monte-carlo", "cross-entropy", "enumeration"] = "auto"
    sampling: Literal["random", "antithetic", "latin-hypercube", "sobol"] = "random"
    control_variates: bool = False
    gradients: Literal["auto", "autodiff", "differences"] = "auto"
    round_samples: Count = 5000
    elite_fraction: float = Field(default=0.01, gt=0, lt=1)
    smoothing: float = Field(default=0.999, gt=0, le=1)
    max_order: Annotated[Order | Orders | None, _ORDERS] = None
    min_probability: float | None = Field(default=None, ge=0, le=1)
    load_levels: Count | None = None
    states: Annotated[list[ListedState], Field(min_length=1)] | str | None = None

    users: ClassVar[dict[str, tuple[str, ...]]] = {
        **dict.fromkeys(("samples", "sampling", "control_variates", "gradients"), SAMPLERS),
        **dict.fromkeys(("round_samples", "elite_fraction", "smoothing"), ("cross-entropy",)),
        **dict.fromkeys(("max_order", "min_probability", "load_levels", "states"), ("enumeration",)),
    }
    """The methods that use each key, unless all do."""

    @field_validator("states", mode="wrap")
    @classmethod
    def _states_or_path(cls, value: Any, handler: Any) -> Any:
        """Left to the union, an error in one state would come with another about not being text."""
        return (
            value if value is None or isinstance(value, str) else _STATES.validate_python(value, strict=True)
        )

    @property
    def enumerates(self) -> bool:
        return self.name in self.users["max_order"]

    @model_validator(mode="after")
    def _no_key_is_ignored(self) -> Self:
        if self.name == "enumeration":
            refuse_changed(self, "", ["samples"], "enumeration draws no samples")
        for key, names in self.users.items():
            if self.name not in names and getattr(self, key) != type(self).model_fields[key].default:
                needed = " or ".join(f'"{name}"' for name in names)
                raise ValueError(
                    f"{key} belongs to {' and '.join(names)}: it needs name = {needed}, "
                    f"and {self.name} would ignore it"
                )
        if self.states is not None:
            limits = ("max_order", "min_probability")
            refuse_changed(self, "", limits, "a list of states leaves nothing to select")
        return self
