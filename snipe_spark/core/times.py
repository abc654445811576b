"""Times are microseconds since 1970, in UTC."""

DAY = 86_400_000_000
NEVER = -(2**63)  # stands for a value that is no time, as pandas' NaT does
FOREVER = 2**63 - 1
