"""Files: STAR tables, MRC stacks and maps, results."""
