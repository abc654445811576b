"""The formulas, over NumPy arrays. No Spark, no I/O, nothing else of ours."""
