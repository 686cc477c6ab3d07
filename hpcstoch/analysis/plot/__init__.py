"""Pictures of a result. `panels` decides what to show, and needs no matplotlib; the other modules draw it."""
