"""The one run loop, and what attaches to it."""
