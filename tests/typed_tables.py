"""Random tables of typed columns, and the text that each value must be read as."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from snipe_spark.formats.values import labels
from snipe_spark.inputs.given import Inputs
from snipe_spark.options.definitions import Options

ROWS = 12


def random_table(seed):
    rng = np.random.default_rng(seed)
    whole = rng.integers(-(2**31), 2**31, ROWS)
    moments = np.append(
        rng.integers(0, 2**31, ROWS - 1).astype("datetime64[s]"), np.datetime64("9999-12-31T01:02:03")
    )
    spelled = [str(each).replace("T", " ") for each in moments]
    words = rng.choice(["né", "a,b", 'q"', "007", "NA"], ROWS)
    tokens = [uuid.UUID(bytes=rng.bytes(16)) for _ in range(ROWS)]
    columns = {
        "id": (pa.array(range(ROWS)), range(ROWS)),
        "narrow": (pa.array(whole, pa.int32()), whole),
        "wide": (pa.array(whole * 2**31), whole * 2**31),
        "exact": (pa.array(map(Decimal, whole.tolist()), pa.decimal128(20, 0)), whole),
        "word": (pa.array(words), words),
        "coded": (pa.array(words).dictionary_encode(), words),
        "token": (pa.array([each.bytes for each in tokens]), tokens),
        "day": (pa.array(moments.astype("datetime64[D]")), moments.astype("datetime64[D]")),
        "instant": (pa.array(moments).cast(pa.timestamp("us", "UTC")), [f"{each}Z" for each in spelled]),
    }
    absent = {name: (rng.random(ROWS) < 0.2) & (name != "id") for name in columns}
    table = pa.table(
        {name: array.take(pa.array(range(ROWS), mask=absent[name])) for name, (array, _) in columns.items()}
    )
    texts = {
        name: [None if gone else str(x) for x, gone in zip(each, absent[name], strict=True)]
        for name, (_, each) in columns.items()
    }
    return table, texts


def as_read(given, names, **options):
    inputs = Inputs(Options(**options), units=given)
    with inputs.engine.scope():
        table = inputs.open("units", names)
        rows = pa.concat_tables(table.rows.total(lambda each: [each]))
    rows = rows.sort_by(table.variable("id", "id").key)
    return {name: labels(rows[table.variable(name, "by").key]).to_pylist() for name in names}


def as_pandas(table):
    return table.to_pandas(
        types_mapper={pa.int32(): pd.Int32Dtype(), pa.int64(): pd.Int64Dtype()}.get, timestamp_as_object=True
    )
