"""The search for the best drive, as a plan that any method's plans make up."""
