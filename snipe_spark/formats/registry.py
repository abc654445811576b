"""The formats that a library reads whole into memory, and how each is told from its first bytes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from snipe_spark.formats import graph_files as graphs
from snipe_spark.formats import survey_files as surveys


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[bytes], bool]  # from the first bytes, once any compression is undone
    read: Callable[[bytes, str], Any]  # from the contents and the path, to a table or a graph
    growth: int  # bytes of memory for each byte of the contents


FORMATS = {
    each.name: each
    for each in [
        Format("Stata", surveys.is_stata, surveys.read_stata, 12),
        Format("SPSS", surveys.is_spss, surveys.read_spss, 30),
        Format("SAS", surveys.is_sas, surveys.read_sas, 12),
        Format("R data", surveys.is_r, surveys.read_r, 30),
        Format("GraphML or GEXF", graphs.is_xml, graphs.read_xml, 40),
        Format("GML", graphs.is_gml, graphs.read_gml, 40),
        Format("Pajek", graphs.is_pajek, graphs.read_pajek, 150),
        Format("NumPy", graphs.is_numpy, graphs.read_numpy, 12),
        Format("Matrix Market", graphs.is_matrix_market, graphs.read_matrix_market, 12),
    ]
}
