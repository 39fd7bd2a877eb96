"""Each figure, drawn once for Scipion's viewers (`figures`) and for the HTML page (`page`)."""
