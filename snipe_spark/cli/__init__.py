"""The `snipe` command and the Spark job."""
