"""A simulated NV centre, and twins of the instruments that play sequences on it."""
