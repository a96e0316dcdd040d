"""The secure sum: numbers as words of a ring, the sites' keys, and their masks."""

# With two, each could work out the other's reply from the sum.
LEAST_SITES = 3
MOST_SITES = 2048
