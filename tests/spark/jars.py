"""The JARs that the tests need, fetched once through Maven."""

import subprocess
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

FOLDER = Path(__file__).parent.parent.parent / ".jars"
SPARK_3 = version("pyspark").startswith("3")
HAS_DELTA = find_spec("delta") is not None


def fetch(*artifacts):
    paths = []
    for artifact in artifacts:
        paths.append(FOLDER / f"{'-'.join(artifact.split(':')[1:])}.jar")
        if not paths[-1].exists():
            FOLDER.mkdir(exist_ok=True)
            command = [
                "mvn",
                "-q",
                "-B",
                "dependency:copy",
                f"-Dartifact={artifact}",
                f"-DoutputDirectory={FOLDER}",
            ]
            subprocess.run(command, check=True, cwd=FOLDER)
    return list(map(str, paths))


def graphframes():
    suffix = f"{'spark3_2.12' if SPARK_3 else 'spark4_2.13'}:{version('graphframes-py')}"
    return fetch(f"io.graphframes:graphframes-{suffix}", f"io.graphframes:graphframes-graphx-{suffix}")


def delta():
    return (
        fetch(
            *(f"io.delta:{name}:{version('delta-spark')}" for name in ("delta-spark_2.12", "delta-storage"))
        )
        if HAS_DELTA
        else []
    )


def connect():
    """Spark 4 ships the Connect server."""
    return fetch(f"org.apache.spark:spark-connect_2.12:{version('pyspark')}") if SPARK_3 else []
