"""From a network and outcomes to estimates, intervals and diagnostics."""
