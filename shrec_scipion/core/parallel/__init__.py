"""Sharing out work between threads, forked processes and MPI ranks."""
