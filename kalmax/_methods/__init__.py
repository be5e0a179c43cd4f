"""How to approximate: rules, forms, mixtures and particles, each with one predict and one update."""
