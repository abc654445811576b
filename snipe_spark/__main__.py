"""`python -m snipe_spark` is `snipe`."""

from snipe_spark.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
