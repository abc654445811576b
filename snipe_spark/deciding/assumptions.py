"""What the verdict on each metric rests on, as it is written after --assume."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from snipe_spark.core.errors import InputError, option
from snipe_spark.options.definitions import Options
from snipe_spark.options.specs import listed

MEANINGS = {
    "graph": "effects travel along the edges, by any amounts.",
    "parties": "an event depends only on the users whom it names. If the feature only shifts attention from "
    "third parties, which is displacement, the gain is overstated.",
    "places": "a treatment matters only in its own place, and for no longer than the reach.",
    "same-lift": "effects travel along the edges, with the same lift for every user.",
    "no-spillover": "nobody's treatment affects anybody else.",
}
ON_THE_GRAPH = ("graph", "same-lift")
STRONGER = ("same-lift", "no-spillover")  # than either default


class Assumptions(NamedTuple):
    usual: str
    own: Mapping[str, str]  # by metric, where it has another

    @staticmethod
    def given(assume: object, metrics: Sequence[str], options: Options) -> Assumptions:
        written = (
            [f"{x}={y}" for x, y in assume.items()] if isinstance(assume, Mapping) else listed(assume or ())
        )
        chosen: dict[str, str] = {}
        for text in map(str, written):
            metric, _, name = (each.strip() for each in text.rpartition("="))
            if name not in MEANINGS:
                raise InputError(
                    f"assume must be one of {', '.join(MEANINGS)}, not {name!r}. For one metric, write it as "
                    f"in --assume {metrics[-1]}=no-spillover."
                )
            if metric and metric not in metrics:
                raise InputError(
                    f'--assume {text} names "{metric}", which is no goal or guardrail. Those are '
                    f"{', '.join(metrics)}."
                )
            if chosen.setdefault(metric, name) != name:
                whose = f'"{metric}"' if metric else "the metrics that it does not name"
                raise InputError(f"--assume gives both {chosen[metric]} and {name} for {whose}. Keep one.")
            if name != "no-spillover" and (name == "places") != options.in_places:
                raise InputError(
                    f"--assume {name} does not go with --place, --until or --reach, which assume `places`."
                    if options.in_places
                    else "--assume places needs a switchback's --until, or a --reach such as 2h."
                )
            if name == "parties" and not options.parties:
                raise InputError(
                    "--assume parties needs the events' other parties, as in "
                    f"{option('parties', 'receiver')}."
                )
        usual = chosen.pop("", "places" if options.in_places else "parties" if options.parties else "graph")
        return Assumptions(usual, {metric: name for metric, name in chosen.items() if name != usual})

    def of(self, metric: str) -> str:
        return self.own.get(metric, self.usual)

    def flag(self, metric: str) -> str:
        return f"--assume {metric}={self.own[metric]}" if metric in self.own else f"--assume {self.usual}"

    @property
    def setting(self) -> str | list[str]:
        return [self.usual, *(f"{x}={y}" for x, y in self.own.items())] if self.own else self.usual

    def sentence(self, metrics: Sequence[str]) -> str:
        said = [f"This assumes that {MEANINGS[self.usual]}"] if {*metrics} - {*self.own} else []
        for name in dict.fromkeys(self.own.values()):
            named = " and ".join(f'"{metric}"' for metric, own in self.own.items() if own == name)
            said.append(f"For {named} it assumes that {MEANINGS[name]}")
        return " ".join(said)
