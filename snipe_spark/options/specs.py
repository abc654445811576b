"""How an option is described, and how a value given for it is checked."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from enum import Enum
from fractions import Fraction
from itertools import pairwise
from typing import TypeVar, cast

from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import LEAST_WORKER_MEMORY, MAX_STAGES

_QUOTED = r'"(?:[^"]|"")*"'
_ARM = rf"(\s*{_QUOTED}\s*|[^=,]+)=(\s*[\d./%]+\s*)"
Scalar = TypeVar("Scalar", str, bool, int, float)


class Topic(Enum):
    """The headings of `--help`."""

    TABLES = "tables"
    DESIGN = "how the experiment was run"
    GRAPH = "the graph"
    LOGS = "logs of exposures and events"
    READING = "columns and files"
    QUESTION = "what to estimate"
    INTERVAL = "intervals and checks"
    ENGINE = "where to run"
    OUTPUT = "output"
    COMMAND = "this command"


@dataclass(frozen=True)
class Spec:
    kind: type | Sequence[str]  # str, bool, int or float; the choices; or object, with `read` and `hint`
    help: str
    topic: Topic = Topic.COMMAND
    default: object = None
    repeats: str | None = None  # the flag, for a list that is given one item at a time
    read: Callable[[object], object] | None = None
    hint: str | None = None  # the type that Python callers may give

    def flag(self, name: str) -> str:
        return "--" + (self.repeats or name).replace("_", "-")

    def changing_flag(self, name: str) -> str:
        """The one that moves it from its default."""
        return self.flag(name).replace("--", "--no-") if self.default is True else self.flag(name)

    def described(self) -> str:
        shown = (
            self.default[0] if isinstance(self.default, tuple) and len(self.default) == 1 else self.default
        )
        stated = isinstance(shown, str | int | float) and self.kind is not bool
        return self.help + (f" (default: {shown})" if stated else "")

    def annotation(self) -> str:
        kind = self.kind
        one = self.hint or (
            kind.__name__ if isinstance(kind, type) else f"Literal[{', '.join(map(repr, kind))}]"
        )
        return f"{one} | Sequence[{one}] | None" if self.repeats else f"{one} | None"

    def checked(self, name: str, value: object) -> object:
        if self.repeats and self.read and self.kind is str and isinstance(value, Mapping):
            value = [f"{key}={each}" for key, each in value.items()]
        if self.repeats:
            return tuple(dict.fromkeys(self._one(name, item) for item in listed(value)))
        return self._one(name, value)

    def _one(self, name: str, value: object) -> object:
        if self.read:
            return self.read(value)
        if isinstance(self.kind, type):
            return scalar(name, cast("type[str]", self.kind), value)
        if isinstance(value, str) and value in self.kind:
            return value
        raise InputError(f"{name} must be one of {', '.join(self.kind)}, not {value!r}.")


def listed(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def scalar(name: str, kind: type[Scalar], value: object) -> Scalar:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    whole = number and not cast(float, value) % 1
    fits = {str: isinstance(value, str) or whole, bool: isinstance(value, bool), int: whole, float: number}
    if fits[kind]:
        return kind(cast(float, value))
    wanted = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}[kind]
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def number_or_column(name: str, value: object) -> float | str:
    try:
        return scalar(name, float, float(value) if isinstance(value, str) else value)
    except ValueError:
        if isinstance(value, str):
            return value
        raise


def probability(value: object) -> float | str | dict[str, float]:
    """A number, a column, or each arm's share: a mapping, or text such as control=0.5,a=1/4,b=25%."""
    if isinstance(value, str) and re.fullmatch(rf"{_ARM}(,{_ARM})+", value):
        pairs = [(_unquoted(label.strip()), _share(share)) for label, share in re.findall(_ARM, value)]
    elif isinstance(value, Mapping):
        pairs = [(str(label), scalar(f"The share of arm {label}", float, p)) for label, p in value.items()]
    else:
        return number_or_column("p", value)
    if len({label.casefold() for label, _ in pairs}) < len(pairs):
        raise InputError(f"p names an arm twice: {', '.join(label for label, _ in pairs)}.")
    return dict(pairs)


def _unquoted(label: str) -> str:
    return label[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, label) else label


def shares_as_text(shares: Mapping[str, float]) -> str:
    """As `probability` reads it."""
    quoted = {x: '"' + x.replace('"', '""') + '"' if re.search('[,="]', x) else x for x in shares}
    return ",".join(f"{quoted[label]}={share:.15f}".rstrip("0") for label, share in shares.items())


def _share(text: str) -> float:
    try:
        return float(Fraction(text.strip().removesuffix("%"))) / (100 if "%" in text else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not a share, such as 0.25, 1/4 or 25%.") from None


def ramp_shares(value: object) -> tuple[float, ...]:
    """Rising shares, from a list or from text such as 1%,5%,0.25."""
    given = [
        each for item in listed(value) for each in (item.split(",") if isinstance(item, str) else [item])
    ]
    shares = tuple(_share(item) if isinstance(item, str) else scalar("ramp", float, item) for item in given)
    if not (1 < len(shares) <= MAX_STAGES and all(a < b for a, b in pairwise((0, *shares, 1)))):
        raise InputError(f"A ramp is 2 to {MAX_STAGES} rising shares between 0 and 1, such as 0.1,0.3,0.5.")
    return shares


def worker_memory(value: object) -> int:
    """In bytes. As in Spark's settings, m and g are powers of 1,024; MB and GB are powers of 1,000."""
    size = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])(i?b)?|b)?", str(value).strip().lower())
    if not size:
        raise InputError(f"worker_memory must be a size such as 512m, 4g or 1.5GB, not {value!r}.")
    amount = float(size[1]) * (1000 if size[3] == "b" else 1024) ** " kmgt".index(size[2] or " ")
    if amount < LEAST_WORKER_MEMORY:
        raise InputError(
            f"worker_memory must be at least {LEAST_WORKER_MEMORY // 10**6}MB, most of which Python and its "
            f"libraries take, not {value}."
        )
    return int(amount)


def location(name: str, value: object) -> str:
    text = scalar(name, str, os.path.abspath(value) if isinstance(value, os.PathLike) else value)
    if not text.strip():
        raise InputError(f"{name} must name a folder or a schema.")
    return text


def unknown_option(name: str, known: Iterable[str]) -> InputError:
    close = difflib.get_close_matches(name, list(known), 1)
    return InputError(f'There is no option "{name}".' + (f' Did you mean "{close[0]}"?' if close else ""))


def moment(value: object) -> str:
    """A date or a time as it is stored: as text, which is read with the column that it cuts."""
    return value.isoformat() if isinstance(value, date) else str(value)
