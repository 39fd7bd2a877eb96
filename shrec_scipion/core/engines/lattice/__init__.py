"""The `lattice` method, for helices of distinct subunits. `docs/method.md` follows the code step by step."""
