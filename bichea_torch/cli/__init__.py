"""The `bichea` command."""
