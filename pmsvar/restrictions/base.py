"""What all restrictions share: checked fields, a readable form and a saved form.

`Restriction` is public, so its methods have underscores. Subclasses override them, and all other
code goes through the functions that follow the class.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pmsvar.checks.arguments import listed, position, whole_number
from pmsvar.core.design import Design
from pmsvar.core.labels import is_reserved
from pmsvar.core.outside import Outside
from pmsvar.core.structure import LONG_RUN
from pmsvar.dates.calendar import Date, plain_date
from pmsvar.restrictions.inequalities import Inequality


@dataclass(frozen=True)
class Scope:
    """The model and shock names against which restrictions are read."""

    design: Design
    shocks: tuple[str, ...]

    def shock(self, name: str) -> int:
        """Find a shock's column."""
        return position(name, self.shocks, "shock")

    def variable(self, name: str) -> int:
        """Find a variable's row."""
        return position(name, self.design.variables, "variable")


@dataclass(frozen=True, repr=False)
class Restriction:
    """The base of all restrictions, for type annotations. Use `Custom` for a rule of your own."""

    _kinds: ClassVar[dict[str, type["Restriction"]]] = {}

    def __init_subclass__(cls) -> None:
        Restriction._kinds[cls.__name__] = cls

    def __repr__(self) -> str:
        return readable(self)

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _shock_names(self, design: Design) -> tuple[str, ...]:
        """List the shocks that it names."""
        return (vars(self)["shock"],)

    def _split(self, name: str) -> list[Self]:
        """Make one restriction for each entry of a field that holds a list."""
        values = getattr(self, name, None)
        if not isinstance(values, tuple):
            return [self]
        return [dataclasses.replace(self, **{name: value}) for value in values]

    def _pieces(self) -> list[Self]:
        """Split it into restrictions that each have one date and one variable."""
        return [piece for dated in self._split("date") for piece in dated._split("variable")]

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        """State one of its pieces as inequalities. This is the restriction's only definition."""
        raise NotImplementedError

    def _to_record(self) -> dict[str, Any]:
        """Give its kind and its fields as values that JSON can hold."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {k: vars(v) if isinstance(v, Outside) else v for k, v in fields.items()}
        return {"kind": type(self).__name__, **plain}

    @classmethod
    def _from_record(cls, fields: dict[str, Any]) -> "Restriction":
        return cls(**fields)


def shocks_named_by(restriction: Restriction, design: Design) -> tuple[str, ...]:
    """List the shocks that a restriction names."""
    return restriction._shock_names(design)


def split_by_date(restriction: Restriction) -> list[Restriction]:
    """Make one restriction for each of its dates; one without a list of dates stays whole."""
    return restriction._split("date")


def inequalities_of(restriction: Restriction, scope: Scope) -> list[Inequality]:
    """Translate one restriction, naming it in any error."""
    try:
        return [found for piece in restriction._pieces() for found in piece._lower(scope)]
    except ValueError as error:
        raise ValueError(f"In {restriction!r}: {error}") from None


def to_record(restriction: Restriction) -> dict[str, Any]:
    """Write a restriction in the form in which results keep it."""
    return restriction._to_record()


def from_record(record: dict[str, Any]) -> Restriction:
    """Rebuild a restriction from what `to_record` gave."""
    fields = dict(record)
    return Restriction._kinds[fields.pop("kind")]._from_record(fields)


def readable(instance: Any) -> str:
    """Print a dataclass as the shortest call that builds it."""
    parts = []
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if field.default is dataclasses.MISSING:
            parts.append(_show(value))
        elif value != field.default:
            parts.append(f"{field.name}={_show(value)}")
    return f"{type(instance).__name__}({', '.join(parts)})"


def _show(value: Any) -> str:
    if not isinstance(value, tuple):
        return repr(value)
    counts_up = all(isinstance(a, int) and a + 1 == b for a, b in itertools.pairwise(value))
    if len(value) > 2 and counts_up:
        return f"range({value[0]}, {value[-1] + 1})"
    return repr(list(value))


def shock_name(name: Any) -> str:
    """Check the name of a shock."""
    if not isinstance(name, str) or not name.strip():
        raise TypeError(
            f"A shock is named by one text, such as 'monetary', got {name!r}. Write one "
            "restriction for each shock."
        )
    if is_reserved(name):
        raise ValueError(f"The shock name {name!r} is reserved for results. Choose another.")
    return str(name)


def variable_name(name: Any) -> str:
    """Check the name of one variable."""
    if listed(name) != (name,) or name is None:
        raise TypeError(f"Expected the name of one variable, got {name!r}.")
    return str(name)


def one_or_many(value: Any, check: Any, what: str) -> Any:
    """Check a field that takes a single value or a list of them."""
    values = listed(value)
    if not values:
        raise ValueError(f"The list of {what} is empty. Give at least one.")
    checked = tuple(check(entry) for entry in values)
    return checked[0] if values[0] is value else checked


def variable_names(value: Any) -> str | tuple[str, ...]:
    """Check one variable or a list."""
    return one_or_many(value, variable_name, "variables")


def date_list(value: Any) -> Date | tuple[Date, ...]:
    """Check one date or a list."""
    return one_or_many(value, plain_date, "dates")


def sign_text(sign: Any) -> str:
    """Check a sign."""
    if not isinstance(sign, str) or sign not in ("+", "-"):
        raise ValueError(f"A sign is '+' or '-', got {sign!r}.")
    return str(sign)


def direction(sign: str) -> int:
    """Turn a sign into 1 or -1."""
    return 1 if sign == "+" else -1


def horizon_list(horizons: Any) -> int | str | tuple[int, ...]:
    """Check a horizon, an iterable of horizons or ``"long_run"``."""
    if isinstance(horizons, str):
        position(horizons, ["long_run"], "text for horizons")
        return horizons
    return one_or_many(horizons, lambda h: whole_number(h, "A horizon", 0), "horizons")


def horizon_codes(horizons: Any) -> tuple[int, ...]:
    """List checked horizons as a `Structure` takes them."""
    return (LONG_RUN,) if horizons == "long_run" else listed(horizons)
