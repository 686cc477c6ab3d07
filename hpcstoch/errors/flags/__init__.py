"""Every flag, as a type with its wording. `common` has those that several methods raise."""
