"""Tests of the Scipion and RELION face. As a package, its conftest does not hide the one above."""
