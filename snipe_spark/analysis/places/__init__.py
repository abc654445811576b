"""The route of places: each coin is credited with what happens there while it is in force, and after."""
