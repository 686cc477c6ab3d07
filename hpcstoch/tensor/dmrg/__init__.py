"""Long-time observables from the leading eigenvectors of the tilted generator, as matrix product states."""
