"""From goals and guardrails to a verdict."""
