"""The flags of every command, and the config file that can stand in for them. Imports nothing heavy."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from snipe_spark import __version__
from snipe_spark.core.errors import InputError
from snipe_spark.options.definitions import (
    ASSIGN_OPTIONS,
    DECIDE_OPTIONS,
    METRICS_OPTIONS,
    PLAN_OPTIONS,
    SCAN_OPTIONS,
    SPECS,
)
from snipe_spark.options.specs import Spec, Topic, scalar, unknown_option

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Specs = dict[str, Spec]
Given = dict[str, Any]  # what a user typed, before it is checked


def _options(names: Sequence[str]) -> Specs:
    return {name: SPECS[name] for name in names}


_TABLE = "a file, folder, glob, URI or table:catalog.schema.name"
_NEW_TABLE = "a new .csv or .parquet to write (default: CSV on standard output)"
_EDGES = {"edges": Spec(str, f"the graph (src, dst): {_TABLE}", Topic.TABLES)}
_UNITS = {"units": Spec(str, "a row for each unit, with its id", Topic.TABLES)}
_SOURCES = {
    "sources": Spec(str, "two-sided graphs: the randomised side, if it has a table of its own", Topic.TABLES)
}
_LOGS = {
    "exposures": Spec(str, "a log of who was assigned what; --units then lists all users", Topic.TABLES),
    "events": Spec(str, "a row for each event, of which each --metric is made", Topic.TABLES),
    "id_map": Spec(str, "columns alias and id: an alias in any table stands for its id", Topic.TABLES),
}
_UNTREATED_LOGS = {name: _LOGS[name] for name in ("events", "id_map")}
_STRICT = {
    "fail_on_warning": Spec(
        bool, "exit with status 3 after a warning; the results are still written", Topic.INTERVAL
    )
}
_FOLDER = {
    "output": Spec(str, "folder to write, whole or not at all", Topic.OUTPUT),
    "overwrite": Spec(bool, "replace an earlier output of this command", Topic.OUTPUT),
    "json": Spec(bool, "print JSON, and nothing else, on standard output", Topic.OUTPUT),
}
SHAPE_NAMES = ("straight", "any-friend", "square-root", "square", "cube", "saturating", "majority")
_CAP = {"max_cluster_size": Spec(int, "most units in a cluster that is found (default: 1/200 of all)")}

_DECISION = {
    "goals": Spec(str, "a metric that should rise; METRIC:down should fall", repeats="goal"),
    "guardrails": Spec(str, 'the change that can be borne, as in "revenue>-2%"', repeats="guardrail"),
    "assume": Spec(
        str,
        "what the verdict rests on: graph, parties, places, same-lift or no-spillover; METRIC=WHAT is for "
        "one",
        repeats="assume",
    ),
}
COMMANDS: dict[str, tuple[str, Specs]] = {
    "decide": (
        "Should we launch? Goals and guardrails in, a verdict out.",
        {
            **_DECISION,
            "history": Spec(str, "stored results of other experiments, to pool with", repeats="history"),
        }
        | _EDGES
        | _UNITS
        | _SOURCES
        | _LOGS
        | _options(["p", *DECIDE_OPTIONS])
        | _FOLDER
        | _STRICT,
    ),
    "estimate": (
        "Estimate the total treatment effect of an experiment on a network.",
        _EDGES
        | _UNITS
        | _SOURCES
        | _LOGS
        | SPECS
        | _FOLDER
        | {
            "diagnose": Spec(
                bool, "also check whether to believe the estimate (--output always does)", Topic.INTERVAL
            ),
            **_STRICT,
            "coefficients": Spec(
                str, "write the paper's coefficient estimates to this new .csv or .parquet", Topic.OUTPUT
            ),
        },
    ),
    "scan": (
        "Find which experiments of a log the ordinary readout gets wrong, in one pass over the graph.",
        _EDGES
        | _UNITS
        | _LOGS
        | {"experiment": Spec(str, "column of the exposures that names each experiment")}
        | _options(["p", *SCAN_OPTIONS])
        | _FOLDER,
    ),
    "pool": (
        "Learn from many tests by how much to multiply each metric's ordinary readout.",
        {"results": Spec(str, "a stored result, a folder of them, or a results table", repeats="result")}
        | _options(["outcome", "confidence"])
        | _FOLDER,
    ),
    "metrics": (
        "Write a value for each user on which any tool's difference in means is the total effect.",
        _EDGES
        | _UNITS
        | _UNTREATED_LOGS
        | {"output": Spec(str, _NEW_TABLE, Topic.OUTPUT)}
        | _options(METRICS_OPTIONS),
    ),
    "plan": (
        "Find how precise each design would be on a graph, and which to run.",
        _EDGES
        | _UNITS
        | _SOURCES
        | _UNTREATED_LOGS
        | {
            **_DECISION,
            "exposures": Spec(str, "with --place or --reach: a past log of the requests", Topic.TABLES),
            "outcome": Spec(str, "a column or a metric that was measured before the test", repeats="outcome"),
            "p": Spec(object, "probability of treatment to try, or the arms", repeats="p"),
            "ramp": Spec(object, "plan a ramp through these shares, as in 0.01,0.05,0.25,0.5"),
            "max_share": Spec(float, "highest share of a ramp that is recommended (default: that of --ramp)"),
            "beta": Spec(int, "interaction order to try", repeats="beta"),
            "effect": Spec(object, "effect to compute the power for: an amount, or a lift (default: 5%)"),
            "power": Spec(float, "power of the minimum detectable effect (default: 0.8)"),
        }
        | _CAP
        | _options(PLAN_OPTIONS)
        | _FOLDER,
    ),
    "assign": (
        "Assign treatment reproducibly, from a salt and each id.",
        _UNITS
        | _EDGES
        | {
            "salt": Spec(str, "text that makes this experiment's assignment its own"),
            "ramp": Spec(object, "assign nested stages with these shares, as in 0.1,0.3,0.5"),
            "period": Spec(str, "make a switchback's schedule, with periods as long as 2h or 1d"),
            "find_clusters": Spec(bool, "find clusters in the edges, and assign by cluster"),
            "output": Spec(str, _NEW_TABLE, Topic.OUTPUT),
        }
        | _CAP
        | _options(ASSIGN_OPTIONS),
    ),
    "simulate": (
        "Write a graph and an experiment whose true effect is known.",
        {
            "logs": Spec(bool, "write a messaging test's exposures and events instead"),
            "market": Spec(bool, "write a delivery market's switchback schedule and events instead"),
            "nodes": Spec(int, "number of units (default: 50,000)"),
            "degree": Spec(float, "mean number of edges into a unit (default: 10)"),
            "graph": Spec(("random", "power-law", "communities"), "kind of graph (default: random)"),
            "hub_degree": Spec(int, "give one node this many edges in, and about as many out"),
            "p": Spec(
                object,
                "probability of treatment (default: 0.5), or each arm's, as in control=0.5,a=0.25,b=0.25",
            ),
            "strata": Spec(int, "treat a fixed number of each run of this many units, in the column stratum"),
            "enrolled": Spec(float, "put only this random share of the units in the test"),
            "shape": Spec(
                SHAPE_NAMES, "how spillover grows with the treated neighbours (default: as --beta says)"
            ),
            "ramp": Spec(
                object, "stages with these shares, as in 0.1,0.5,0.9, in the columns stage and share"
            ),
            "trend": Spec(float, "how much every outcome rises from one stage to the next (default: 0)"),
            "vary_p": Spec(bool, "give each unit its own probability, in the column propensity"),
            "beta": Spec(int, "true interaction order (default: 1)"),
            "outcomes": Spec(int, "number of outcomes (default: 1)"),
            "ids": Spec(("integer", "uuid"), "kind of id (default: integer)"),
            "seed": Spec(int, "(default: 0)"),
            "format": Spec(("csv", "parquet"), "(default: csv)"),
            "engine": Spec(("local", "spark"), "where to run (default: local)"),
        }
        | _FOLDER,
    ),
    "reproduce": (
        "Rerun the paper's simulations, beside its published values.",
        {
            "quick": Spec(bool, "fewer graphs and assignments: seconds instead of minutes"),
            "seed": Spec(int, "(default: 0)"),
        }
        | _FOLDER,
    ),
}


_EXAMPLES = {
    "decide": "--edges edges.csv --units units.csv --p 0.5 --goal revenue",
    "pool": "results/*",
    "estimate": "--edges edges.csv --units units.csv --p 0.5 --output result",
    "scan": "--edges edges.csv --units users.csv --exposures log.csv --experiment test --output scan",
    "metrics": "--edges edges.csv --units users.csv --output network.parquet",
    "plan": "--edges edges.csv --units units.csv --outcome spend_before",
    "assign": "--units units.csv --p 0.5 --salt checkout --output assigned.csv",
    "simulate": "--output data",
    "reproduce": "--quick",
}
_DECIDE_HELP = """\
usage: snipe decide [options]

Should we launch? Goals and guardrails in, a verdict out.

  snipe decide --exposures log.csv --events messages.csv --party receiver \\
    --metric messages=count --start 2026-03-02 --goal messages

  --goal METRIC        should rise; METRIC:down should fall; repeats
  --guardrail RULE     the change that can be borne, as "revenue>-2%"; repeats
  --assume WHAT        same-lift or no-spillover, for all or as METRIC=WHAT
  --exposures TABLE    who was assigned what: id, treatment
  --events TABLE       a row for each event: id, time
  --party COLUMN       the events' other party, such as the receiver; repeats
  --metric NAME=HOW    count, any, sum:COL, mean:COL, p95:COL, A/B; repeats
  --start, --end TIME  the test's window
  --edges, --units     or a graph (src, dst), and a row for each unit
  --p SHARE            the share treated, or each arm's
  --place, --until     or a switchback's columns; --reach 2h for carry-over
  --history RESULT     other tests' results, to pool with; repeats
  --looks N            how often the running test is looked at
  --output FOLDER      write the result and a report; --json prints it
  --config FILE.toml   any of these; --help-all lists every option"""
_USUAL = ("edges", "units", "p", "outcome", "covariates", "undirected", "reduce_variance", "salt", "output")


def _add_flags(parser: argparse.ArgumentParser, specs: Specs, brief: str | None) -> None:
    """With a `brief` page, --help shows that, and --help-all every flag."""
    usual = parser.add_argument_group("what most runs need")
    groups = {topic: parser.add_argument_group(topic.value) for topic in Topic}
    if brief:
        groups[Topic.COMMAND].add_argument(
            "-h", "--help", action=_Print, nargs=0, const=brief, help="the usual options"
        )
    groups[Topic.COMMAND].add_argument(
        *["--help-all"] if brief else ["-h", "--help"], action="help", help="show this page"
    )
    groups[Topic.COMMAND].add_argument(
        "--config", metavar="FILE.toml", help="any of these options; a flag beats the file"
    )
    for name, spec in specs.items():
        kind = spec.kind
        action = "append" if spec.repeats else "store"
        text = (spec.described() + ("; repeats" if spec.repeats else "")).replace("%", "%%")
        add = partial(
            (usual if name in _USUAL else groups[spec.topic]).add_argument,
            spec.flag(name),
            dest=name,
            help=text,
        )
        if kind is bool:
            add(action=argparse.BooleanOptionalAction)
        elif not isinstance(kind, type):
            add(action=action, choices=kind)
        else:
            read = _whole_number if kind is int else str if kind is object else kind
            add(action=action, type=read, metavar=(spec.repeats or name).upper())


def _whole_number(text: str) -> int:
    """Takes 5e8 as well as 500000000."""
    try:
        return int(text) if text.isdecimal() else int(scalar("", int, float(text)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


class _Print(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(self.const)
        parser.exit()


def parse(arguments: Sequence[str]) -> tuple[str, Given]:
    """The command, and the options that were given to it."""
    parser = argparse.ArgumentParser(
        "snipe", description="What would happen if we launched this to everyone?"
    )
    parser.add_argument(
        "--job-file",
        action=_Print,
        nargs=0,
        const=Path(__file__).with_name("job.py"),
        help="print the file for spark-submit",
    )
    parser.add_argument("--version", action="version", version=f"snipe-spark {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command, (purpose, specs) in COMMANDS.items():
        own = commands.add_parser(
            command, help=purpose, usage="%(prog)s [options]", add_help=False, allow_abbrev=False
        )
        own.description = f"{purpose}\n\n  snipe {command} {_EXAMPLES[command]}"
        own.formatter_class = argparse.RawDescriptionHelpFormatter
        _add_flags(own, specs, _DECIDE_HELP if command == "decide" else None)
        if "results" in specs:
            own.usage = "%(prog)s RESULT... [options]"
            own.add_argument("named", nargs="*", help=argparse.SUPPRESS)
    flags = {name: value for name, value in vars(parser.parse_args(arguments)).items() if value is not None}
    if named := flags.pop("named", None):
        flags["results"] = [*named, *flags.get("results", ())]
    command = flags.pop("command")
    config = flags.pop("config", None)
    return command, (_read_config(config, COMMANDS[command][1]) if config else {}) | flags


def _read_config(path: str, specs: Specs) -> Given:
    try:
        with open(path, "rb") as file:
            content = file.read()
        keys = tomllib.loads(
            content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except (OSError, ValueError) as error:
        raise InputError(f"The config file {path} cannot be read as TOML in UTF-8: {error}") from None
    # A key may be spelled as the Python keyword or as the flag.
    spellings = {name: name for name in specs} | {
        spec.repeats: name for name, spec in specs.items() if spec.repeats
    }
    spellings |= {f"no_{name}": name for name, spec in specs.items() if spec.kind is bool}
    given = {}
    for key, value in keys.items():
        spelled = key.replace("-", "_")
        if spelled not in spellings:
            raise InputError(f"{path}: {unknown_option(key, specs)}")
        name = spellings[spelled]
        if name in given:
            raise InputError(f'{path} sets "{name}" twice.')
        if specs[name].kind is not object and not specs[name].repeats:
            value = specs[name].checked(key, value)
        given[name] = not value if spelled == f"no_{name}" else value
    return given
