"""BICHEA's sector search."""
