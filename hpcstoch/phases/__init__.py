"""The one search for where else a process can stay. It knows no state by its name and no site by its number.

`candidates` proposes configurations without running the process. `search` runs it from them, to find which last and
how likely it is to get there.
"""
