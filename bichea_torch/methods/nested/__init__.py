"""The derivative-free nested method."""
