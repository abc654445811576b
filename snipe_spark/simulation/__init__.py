"""Generated graphs and outcomes whose true effect is known."""
