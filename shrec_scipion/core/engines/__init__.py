"""The methods that find a symmetry or poses."""
