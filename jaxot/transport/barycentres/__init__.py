"""Barycentres: masses on a given support, or free points."""
