_TYPES = {"i": "long", "f": "double", "b": "boolean"}


def frame(spark, table):
    """A pandas table as a Spark one, with its NaN kept as NaN."""
    schema = ", ".join(f"`{name}` {_TYPES.get(kind.kind, 'string')}" for name, kind in table.dtypes.items())
    return spark.createDataFrame([tuple(row) for row in table.astype(object).to_numpy().tolist()], schema)
