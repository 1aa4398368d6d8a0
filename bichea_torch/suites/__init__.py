"""The built-in test problems."""
