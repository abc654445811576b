"""Stata, SPSS, SAS and R data. What a file declares as missing has no value, and value labels ride along."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from snipe_spark.core.errors import InputError

VALUE_LABELS = "value_labels"  # the key, in a pandas table's `attrs`, of {column: {code: label}}


def is_stata(head: bytes) -> bool:
    return head.startswith(b"<stata_dta>") or bool(re.match(rb"[\x66-\x73][\x01\x02]\x01", head))


def is_spss(head: bytes) -> bool:
    return head.startswith((b"$FL2", b"$FL3"))


def is_sas(head: bytes) -> bool:
    return head[12:16] == b"\xc2\xea\x81\x60" or head.startswith(b"HEADER RECORD*******LIB")


def is_r(head: bytes) -> bool:
    return bool(re.match(rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", head))


def _library(name: str, path: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{path} is {kind} data. Install this package with its `surveys` extra to read it."
        ) from None


def _labelled(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    table.attrs[VALUE_LABELS] = {
        name: {f"{code:.15g}" if not isinstance(code, str) else code: label for code, label in each.items()}
        for name, each in labels.items()
    }
    return table


def read_stata(content: bytes, path: str) -> pd.DataFrame:
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which column.
        names = getattr(reader, "_lbllist", None) or reader.lbllist
    return _labelled(
        table, {column: sets[name] for column, name in zip(table, names, strict=False) if name in sets}
    )


def _with_readstat(reader: str, content: bytes, path: str, kind: str) -> pd.DataFrame:
    read = getattr(_library("pyreadstat", path, kind), reader)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table").write_bytes(content)
        table, facts = read(str(Path(folder, "table")))
    return _labelled(table, facts.variable_value_labels)


def read_spss(content: bytes, path: str) -> pd.DataFrame:
    return _with_readstat("read_sav", content, path, "SPSS")


def read_sas(content: bytes, path: str) -> pd.DataFrame:
    return _with_readstat(
        "read_xport" if content.startswith(b"HEADER") else "read_sas7bdat", content, path, "SAS"
    )


def read_r(content: bytes, path: str) -> Any:
    rdata = _library("rdata", path, "R")
    labels = {}

    def dates(per_day: int) -> Any:
        return lambda values, _: pd.to_datetime(
            pd.array(values, "Float64").astype(float) * (86_400 / per_day), unit="s"
        )

    def labelled(values: Any, attributes: Any) -> Any:
        """Of the package haven, which keeps Stata's and SPSS's labels and missing codes."""
        column = pd.Series(values)
        low, high = attributes.get("na_range", (1, 0))
        missing = column.isin(list(attributes.get("na_values", ()))) | (
            column.between(low, high) if low <= high else False
        )
        if (codes := attributes.get("labels")) is not None and hasattr(codes, "coords"):
            labels[column.mask(missing).to_json()] = dict(
                zip(codes.values.tolist(), map(str, codes.coords[codes.dims[0]].values), strict=True)
            )
        return column.mask(missing).to_numpy()

    def whole(values: Any, _: Any) -> Any:
        """The package bit64 keeps each in the bits of a double."""
        numbers = np.ascontiguousarray(np.ma.getdata(values), dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)

    def seconds(values: Any, attributes: Any) -> Any:
        each = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}[
            str(attributes["units"][0])
        ]
        return pd.array(values, "Float64") * each

    classes = {
        "integer64": whole,
        "difftime": seconds,
        "Date": dates(1),
        "POSIXct": dates(86_400),
        "haven_labelled": labelled,
        "haven_labelled_spss": labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble, that fall back on their parent's
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        found = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    if isinstance(found, dict):
        if len(found) != 1:
            raise InputError(
                f"{path} holds several objects ({', '.join(found)}). Save the one to read with saveRDS."
            )
        found = next(iter(found.values()))
    if hasattr(found, "to_pandas"):  # a matrix with names
        return found.to_pandas()
    if not isinstance(found, pd.DataFrame):
        return found
    each = {name: labels.get(pd.Series(found[name].to_numpy()).to_json()) for name in found} if labels else {}
    return _labelled(found, {name: codes for name, codes in each.items() if codes})
