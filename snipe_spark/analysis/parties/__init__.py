"""The source table of events that name their parties, which needs no graph."""
