"""Tables, significance tests and figures, made from results."""
