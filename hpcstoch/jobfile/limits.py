"""The largest input accepted. Each is checked before anything of that size is built."""

FILE_BYTES = 100 * 2**20
NESTING = 20
LARGEST_NUMBER = 1e15
SMALLEST_NUMBER = 1e-100  # besides 0; reciprocals and their products stay finite
LARGEST_INTEGER = 2**63 - 1
NAME_LENGTH = 200
CHAIN_SITES = 10**9
SIDE = 2**20  # in cells, of any other lattice
SITES = 2**40
CELL_SITES = 1000
LISTED_PLACES = 10**7  # sites or edges that each have a value of their own; also the nodes of a graph
LISTED_IN_SWEEP = 10**8  # such values over all sweep points
SWEEP_POINTS = 200_000  # each is built and checked, and kept in memory
ROWS = 10**7  # of one result
SERIES = 10**5  # record times, values of w, points of a drive
TABLE_ENTRIES = 2**20  # of a term: (states of a site)^(sites of a place)
OFFSET = 1000  # of a site of a cluster or a bond, in cells
SPECIES = 1000
MOLECULES = 10**9  # on one site at the start
REACTANTS = 1000  # of one species on one side of an equation
JUMPS = 10**4
KNOTS = 200  # of a drive that is optimised, or that derivatives are taken by
GRADIENT_ROWS = 1000  # entries of a list that derivatives are taken by
FAMILY = 1000  # values of s, k, a or since in one observable
