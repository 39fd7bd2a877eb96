"""RELION 3.1 to 5: its command lines, running them, and reading what it answers."""
