"""Trust regions on quadratic models of both levels, for functions that are costly."""
