import pyarrow as pa

from tests.spark.jars import SPARK_3

_TYPES = {"i": "long", "f": "double", "b": "boolean"}


def frame(spark, table):
    """A pandas table as a Spark one, with its NaN kept as NaN.

    Spark 4 holds an Arrow table in its plan, and reads that in fewer and quicker jobs than a list of rows.
    """
    if SPARK_3 or table.empty:
        return listed_frame(spark, table)
    columns = [pa.array(_values(column), from_pandas=False) for _, column in table.items()]
    return spark.createDataFrame(pa.table(columns, names=list(table.columns)), _schema(table))


def listed_frame(spark, table):
    """Its plan does not show that it cannot change, so an analysis must keep a copy and release it."""
    rows = [tuple(row) for row in table.astype(object).to_numpy().tolist()]
    return spark.createDataFrame(rows, _schema(table))


def _values(column):
    if column.dtype.kind in _TYPES:
        return column.tolist()
    return [None if value is None else str(value) for value in column]


def _schema(table):
    return ", ".join(f"`{name}` {_TYPES.get(kind.kind, 'string')}" for name, kind in table.dtypes.items())
