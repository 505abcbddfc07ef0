"""Estimates and tracks as files: tables and maps."""
