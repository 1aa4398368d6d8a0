"""Steps on minibatches, for objectives that are expectations."""
