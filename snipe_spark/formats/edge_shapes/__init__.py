"""Edges that are no plain list: matrices, tables of nominations, lists of neighbours and edge indexes."""
