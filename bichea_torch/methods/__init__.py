"""The search methods: each is settings, a state of tensors, `init` and `step`."""
