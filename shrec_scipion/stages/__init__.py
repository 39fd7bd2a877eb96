"""One file a stage: each reads files, calls the core and writes files. The CLI and Scipion both run these."""
