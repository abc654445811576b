"""`snipe decide` for spark-submit. It takes the same flags."""

from snipe_spark.cli.main import job

if __name__ == "__main__":
    job("decide")
