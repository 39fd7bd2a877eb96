"""Rise, twist and Cn from a map (`from_map`) or from class averages (`from_averages`)."""
