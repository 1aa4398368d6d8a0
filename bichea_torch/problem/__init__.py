"""The user's problem, checked once and turned into one internal form."""
