"""Compilation, and small linear algebra."""
