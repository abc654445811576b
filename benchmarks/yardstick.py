"""What a Spark user would write by hand: plain SNIPE(1), with no interval and no checks.

Usage: spark-submit benchmarks/yardstick.py EDGES UNITS P
"""

import sys

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def plain_snipe(edges: DataFrame, units: DataFrame, p: float) -> float:
    graph = edges.select("src", "dst").union(units.select("id", "id")).distinct()
    signal = units.select(F.col("id").alias("src"), ((F.col("treatment") - p) / (p * (1 - p))).alias("xi"))
    weights = graph.join(signal, "src").groupBy("dst").agg(F.sum("xi").alias("weight"))
    joined = units.join(weights, units["id"] == weights["dst"])
    return float(joined.agg(F.avg(F.col("outcome") * F.col("weight"))).collect()[0][0])


if __name__ == "__main__":
    spark = SparkSession.builder.config("spark.sql.shuffle.partitions", 8).getOrCreate()
    print(plain_snipe(spark.read.parquet(sys.argv[1]), spark.read.parquet(sys.argv[2]), float(sys.argv[3])))
