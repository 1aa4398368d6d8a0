"""Several followers, each of which answers the others as well as the leader."""
