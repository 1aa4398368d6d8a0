"""Followers that fall into independent blocks, each of which gets a global search of its own."""
