"""Monte Carlo: one walker, and the methods that drive it."""
