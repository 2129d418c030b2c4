"""Drivers for real instruments. Each imports its vendor's client only when it connects."""
