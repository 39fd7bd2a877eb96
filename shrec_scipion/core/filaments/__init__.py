"""From segments to strips: the CTF, stitching, the axis and the profile of each filament."""
