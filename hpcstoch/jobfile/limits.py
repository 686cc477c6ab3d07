"""The largest input accepted. Each is checked before anything of that size is built."""

FILE_BYTES = 100 * 2**20
NESTING = 20
LARGEST_NUMBER = 1e15
SMALLEST_NUMBER = 1e-100  # besides 0; reciprocals and their products stay finite
LARGEST_INTEGER = 2**63 - 1
NAME_LENGTH = 200
CHAIN_SITES = 10**9
SQUARE_SIDE = 2**20
LISTED_PLACES = 10**7  # sites or edges that each have a value of their own; also the nodes of a graph
LISTED_IN_SWEEP = 10**8  # such values over all sweep points
SWEEP_POINTS = 200_000  # each is built and checked, and kept in memory
ROWS = 10**7  # of one result
SERIES = 10**5  # record times, values of w, points of a drive
STATES = 32
RULE_WIDTH = 3
JUMPS = 10**4
KNOTS = 200  # of a drive that is optimised, or that derivatives are taken by
FAMILY = 1000  # values of s, k, a or since in one observable
