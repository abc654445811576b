"""What a company's tests, taken together, say of their spillover."""
