"""The interior-point follower, for smooth or kinked problems with many constraints."""
