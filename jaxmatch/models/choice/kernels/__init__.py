"""Choice probabilities, as pure functions of arrays."""
