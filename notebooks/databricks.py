# Databricks notebook source
# MAGIC %md
# MAGIC # What if we launched to everyone?
# MAGIC Estimates the total effect of an A/B test on a network from two catalog tables:
# MAGIC
# MAGIC - **edges** (`src`, `dst`): the treatment of `src` can change the outcome of `dst`;
# MAGIC - **units** (`id`, `treatment`, and the outcomes): one row for each randomised unit.
# MAGIC
# MAGIC The next cell installs the package's wheel (`pip wheel --no-deps .`), without the `spark` extra:
# MAGIC the runtime has its own PySpark. Give its whole path: serverless compute has no fixed working folder.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/experiments/wheels/snipe_spark-0.4.0-py3-none-any.whl

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

dbutils.widgets.text("edges", "main.experiments.edges", "Table of edges")
dbutils.widgets.text("units", "main.experiments.units", "Table of units")
dbutils.widgets.text("p", "0.5", "Probability of treatment, its column, or the arms")
dbutils.widgets.text("strata", "", "Column of strata, if a fixed number of each was treated")
dbutils.widgets.text("cluster", "", "Column of clusters, if they were treated whole")
dbutils.widgets.text("enrolled", "", "Share of the graph that was in the test, if not all")
dbutils.widgets.dropdown("beta", "1", ["1", "2", "3"], "Interaction order")
dbutils.widgets.dropdown("undirected", "no", ["no", "yes"], "Edges work both ways")
dbutils.widgets.text("outcomes", "outcome", "Outcomes, separated by commas")
dbutils.widgets.text("covariates", "", "Pre-treatment covariates")
dbutils.widgets.text("by", "", "Column of segments")
dbutils.widgets.text("scratch", "", "On serverless: a schema for intermediate tables")
dbutils.widgets.text("report", "/Volumes/main/experiments/reports/report.html", "Report to write")
dbutils.widgets.text("results", "", "Table to append the estimates to")

# COMMAND ----------

import pandas as pd

from snipe_spark import Experiment


def setting(widget: str) -> str | None:
    return dbutils.widgets.get(widget).strip() or None


def columns(widget: str) -> list[str]:
    return [name.strip() for name in (setting(widget) or "").split(",") if name.strip()]


with Experiment(
    spark.table(setting("edges")),
    spark.table(setting("units")),
    p=setting("p"),
    strata=setting("strata"),
    cluster=setting("cluster"),
    enrolled=setting("enrolled"),
    undirected=setting("undirected") == "yes",
    scratch=setting("scratch"),
) as experiment:
    result = experiment.report(
        setting("report"),
        columns("outcomes"),
        beta=int(setting("beta")),
        covariates=columns("covariates"),
        by=setting("by"),
        output_table=setting("results"),
    )

result  # noqa: B018

# COMMAND ----------

result.plot()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Can it be believed?
# MAGIC A check that warns names the option that mends it. One that was skipped has not passed.

# COMMAND ----------

checks = [(check.name, check.outcome or "", check.status, check.message) for check in result.diagnostics]
display(pd.DataFrame(checks, columns=["check", "outcome", "status", "finding"]))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Every run so far
# MAGIC The headline of each has `position` 0.

# COMMAND ----------

if setting("results"):
    display(spark.table(setting("results")).orderBy(["run_at", "position"], ascending=[False, True]))
