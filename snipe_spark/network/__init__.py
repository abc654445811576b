"""The graph as blocks of units, and the passes over its edges."""
