# Databricks notebook source
# MAGIC %md
# MAGIC # What if we launched to everyone?
# MAGIC Estimates the total effect of an A/B test on a network from two catalog tables:
# MAGIC
# MAGIC - **edges** (`src`, `dst`): the treatment of `src` can change the outcome of `dst`;
# MAGIC - **units** (`id`, `treatment`, and the outcomes): one row for each randomised unit.
# MAGIC
# MAGIC The next cell installs the package from this Git folder, without the `spark` extra:
# MAGIC the runtime has its own PySpark.

# COMMAND ----------

# MAGIC %pip install ..

# COMMAND ----------

# MAGIC %restart_python

# COMMAND ----------

dbutils.widgets.text("edges", "main.experiments.edges", "Table of edges")
dbutils.widgets.text("units", "main.experiments.units", "Table of units")
dbutils.widgets.text("p", "0.5", "Probability of treatment, or its column")
dbutils.widgets.dropdown("beta", "1", ["1", "2", "3"], "Interaction order")
dbutils.widgets.dropdown("undirected", "no", ["no", "yes"], "Edges work both ways")
dbutils.widgets.text("outcomes", "outcome", "Outcomes, separated by commas")
dbutils.widgets.text("covariates", "", "Pre-treatment covariates")
dbutils.widgets.text("by", "", "Column of segments")
dbutils.widgets.text("report", "/Volumes/main/experiments/reports/report.html", "Report to write")
dbutils.widgets.text("results", "", "Table to append the estimates to")

# COMMAND ----------

from snipe_spark import Experiment

setting = dbutils.widgets.get


def columns(widget: str) -> list[str]:
    return [name.strip() for name in setting(widget).split(",") if name.strip()]


edges, units = spark.table(setting("edges")), spark.table(setting("units"))

with Experiment(edges, units, p=setting("p"), undirected=setting("undirected") == "yes") as experiment:
    result = experiment.report(
        setting("report"),
        columns("outcomes"),
        beta=int(setting("beta")),
        covariates=columns("covariates"),
        by=setting("by") or None,
    )

result  # noqa: B018

# COMMAND ----------

result.plot()

# COMMAND ----------

if setting("results"):
    text = ["outcome", "segment", "estimator"]
    numbers = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
    schema = ", ".join([f"{name} string" for name in text] + [f"{name} double" for name in numbers])
    rows = [tuple(getattr(row, name) for name in text + numbers) for row in result.rows]
    spark.createDataFrame(rows, schema).write.mode("append").saveAsTable(setting("results"))
