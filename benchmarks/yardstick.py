"""What a Spark user would write by hand: plain SNIPE(1), with no interval and no checks.

Usage: spark-submit benchmarks/yardstick.py EDGES UNITS P
"""

import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

spark = SparkSession.builder.config("spark.sql.shuffle.partitions", 8).getOrCreate()
edges = spark.read.parquet(sys.argv[1])
units = spark.read.parquet(sys.argv[2])
p = float(sys.argv[3])

graph = edges.select("src", "dst").union(units.select("id", "id")).distinct()
signal = units.select(F.col("id").alias("src"), ((F.col("treatment") - p) / (p * (1 - p))).alias("xi"))
weights = graph.join(signal, "src").groupBy("dst").agg(F.sum("xi").alias("weight"))
joined = units.join(weights, units["id"] == weights["dst"])
print(joined.agg(F.avg(F.col("outcome") * F.col("weight"))).collect()[0][0])
