"""What a helix is: its lattice of layer lines, their Bessel functions, and the forms that people quote."""
