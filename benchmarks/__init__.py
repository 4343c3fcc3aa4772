"""Comparisons with other libraries: ``make bench`` and ``make accuracy``."""
