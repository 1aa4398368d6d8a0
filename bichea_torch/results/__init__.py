"""What a run returns, and its stored form."""
