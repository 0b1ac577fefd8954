"""Threads, warnings, progress, parameter checks and optional dependencies."""
