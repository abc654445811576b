"""Results, their renderings, and safe writing."""
