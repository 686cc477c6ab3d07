"""Pictures of a result. `selection` and `panels` decide what to show without matplotlib; the others draw it."""
