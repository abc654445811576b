"""Separate executor processes, and a Spark Connect server."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pyspark
import pytest

from tests.cases import random_case
from tests.spark import jars

pytestmark = pytest.mark.spark

# A standalone worker finds its JARs through these.
HOME = {
    "SPARK_HOME": str(Path(pyspark.__file__).parent),
    "SPARK_SCALA_VERSION": "2.12" if jars.SPARK_3 else "2.13",
}


def run_scenario(name, folder, *more):
    command = [sys.executable, "-m", "tests.spark.scenarios", name, folder, *more]
    root = Path(__file__).parent.parent.parent
    run = subprocess.run(
        command, cwd=root, env=os.environ | HOME, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr[-6000:]


@pytest.fixture(scope="module")
def connect(tmp_path_factory):
    folder = tmp_path_factory.mktemp("connect")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = [
        "connect.grpc.binding.address=127.0.0.1",
        f"connect.grpc.binding.port={port}",
        "sql.ansi.enabled=true",
        "ui.enabled=false",
        "driver.memory=2g",
    ]
    command = ["spark-submit", "--master", "local[2]"]
    command += [word for setting in settings for word in ("--conf", f"spark.{setting}")]
    command += [word for jar in jars.connect() for word in ("--driver-class-path", jar)]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server,
    ):
        try:
            for _ in range(360):
                with socket.socket() as client:
                    if server.poll() is not None or client.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.5)
            assert server.poll() is None, (folder / "log").read_text()
            yield f"sc://127.0.0.1:{port}"
        finally:
            server.terminate()


def test_two_executors_and_one_of_them_killed(tmp_path):
    run_scenario("cluster", tmp_path)


def test_connect_without_caching_or_settings(tmp_path, connect):
    run_scenario("serverless", tmp_path, connect)


def test_databricks_notebook_on_connect(tmp_path, connect):
    run_scenario("notebook", tmp_path, connect)


def test_ctrl_c_leaves_no_scratch_tables(tmp_path, connect):
    run_scenario("interrupted", tmp_path, connect)


def test_an_item_past_the_size_of_a_connect_message(tmp_path, connect):
    run_scenario("large_items", tmp_path, connect)


def test_connect_without_graphframes_says_what_the_server_needs(tmp_path, connect):
    run_scenario("no_graphframes", tmp_path, connect)


def test_ctrl_c_under_spark_submit_leaves_no_tables(tmp_path):
    edges, units = random_case()
    edges.to_csv(tmp_path / "e.csv", index=False)
    units.to_csv(tmp_path / "u.csv", index=False)
    job, tables = Path(__file__).parent.parent.parent / "jobs/estimate_tte.py", tmp_path / "spark-warehouse"
    command = [
        "spark-submit",
        "--master",
        "local[2]",
        job,
    ]
    command += ["--edges", "e.csv", "--units", "u.csv", "--p", "0.3", "--scratch", "default"]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.DEVNULL, start_new_session=True, preexec_fn=heed_ctrl_c
    ) as run:
        while run.poll() is None and len(list(tables.glob("*"))) < 2:
            time.sleep(0.1)
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        assert run.wait(120) == 130
    assert list(tables.iterdir()) == []


def heed_ctrl_c():
    """A shell starts a job in the background with that signal ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
