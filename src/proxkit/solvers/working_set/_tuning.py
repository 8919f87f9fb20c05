"""The method's constants. None can make a certificate pass; they only change the route."""

# --- What the method accepts. ---

LARGEST_GROUP = 1000
"""A group's own Hessian is kept whole."""
LARGEST_DENSE = 2000
"""With no sparsity to use, a Gram matrix of more entries than this loses to gradient steps."""

# --- Costs, in about nanoseconds of one core. Only their ratios matter. ---

DENSE_ENTRY = 0.25
"""Reading one double-precision entry of a column."""
COARSE_SHARE, COPY_SHARE = 0.25, 3.0
"""Reading it in low precision, and copying it, as multiples of that."""
GRAM_ENTRY = 0.025
"""Reading one byte of a Gram matrix in a sweep."""
STORE_COST, GATHER_PASSES, SORT_PASSES = 2.0, 1.5, 10.0
"""Storing one entry of it; copying dense columns for it, and sorting sparse ones, in passes."""
SPARSE_ENTRY = 0.8
"""Reading one stored entry of a sparse column."""
SPARSE_PAIR = 0.8
"""One product of two stored entries, for a sparse Gram matrix."""
PRODUCT_COST = 0.008
"""One multiply-add inside a matrix product, for each byte of its precision."""
PACKED_SHARE = 0.8
"""Sweeping over a packed column, as a share of reading the exact one."""
TWO_CORE_GAIN = 1.6
"""How much quicker a sweep is on two cores."""
VISIT_COST, SPARSE_VISIT_COST = 25.0, 100.0
"""The fixed part of visiting one coordinate; more if its column must be found in memory."""
EXCHANGE_COST = 0.4
"""Passing one row's change from core to core."""
ROW_COST = 5.0
"""Evaluating the loss on one row."""
AFFORDABLE = 3e5
"""Work that an exact way may cost beyond a rough one."""
LONGEST_CALL = 5e7
"""A path returns to Python this often, for limits, progress and Ctrl-C."""
LONGEST_MODEL = 1e9
"""One model's solver stops here, for the same reason."""

# --- Continuation and the working set. ---

LAM_DROP = 0.25
"""λ falls at least by this factor a round, which keeps the working set near the support."""
CROWDED_LAM_DROP = 0.5
"""It falls only by this factor while the support exceeds the rank, where sweeps are slow."""
CONCAVE_LAM_DROP = 0.6
"""MCP and SCAD go more slowly, since the way down decides which minimum is found."""
SAMPLED_LAM_DROP = 0.1
"""A sampled Hessian leaves about this share of the error."""
LAST_HOP = 1.3
"""A λ within this factor of the final one is not worth a round."""
JOINING_SHARE, MOST_JOINING_SHARE, JOINING_SHARE_ON_PATH = 0.9, 0.98, 0.88
"""Blocks whose strength is this share of λ join the working set, to spare a round."""
JOINING_SLOPE = 2.0
"""Between the first two, the share falls this much faster than the worst violation grows."""
IDLE_STRENGTH = 0.75
"""Zero blocks whose strength is below this share of λ may leave it."""
IDLE_SHARE, IDLE_COUNT = 0.3, 40
"""They leave once they make up this share of it, and this many more."""
LEAST_ROOM = 60
"""So many blocks may always join at once."""
GROWTH = 2
"""So may this many times the nonzero blocks."""
ROOM_PER_ROOT, ROOM_PER_ROW = 3.0, 1 / 3
"""So may this many dense columns for each √p, up to this many for each row."""
FEW_REMOTE_ENTRIES, LEAST_REMOTE_ROOM = 300, 1000
"""On Dask passes are dear: up to so many entries all work, and otherwise so many join at once."""
SPARSE_ROOM, MOST_ROOM = 0.125, 0.05
"""So may sparse columns that hold this share of the entries, up to this share of all columns."""
FEWEST_BLOCKS = 10
"""So may this many groups, however large."""
MANY_MISSED, FEW_MISSED = 0.1, 5
"""If violated blocks exceed this share of the support by so many, more are expected to follow."""
VERY_MANY_MISSED = 0.3
"""Beyond this share, only violated blocks join."""
COARSE_ENTRIES, COARSE_ROWS = 2e6, 250
"""A design of more entries and rows than this is screened on a copy of one byte an entry."""
COARSE_RANGE = 4.0
"""The copy clips entries at this many standard deviations."""
MANY_TASKS = 16
"""With more tasks than this, columns are screened by a matrix product in single precision."""
MANY_TASKS_BY_ROW = 2
"""The same, for a design stored by row."""
COARSE_ASPECT = 2
"""A design with more rows than this for each column has too few outside to need a copy."""
FEW_ENTRIES, SMALL_GRAM = 100, 5e6
"""Up to so many entries, and multiply-adds in their Gram matrix, all work from the start."""
TWINS_SOUGHT = 3e4
"""Equal columns are looked for once the working columns have so many entries."""
WHOLE_SHARE = 0.15
"""From this share of the columns on, a product with all of them is quicker, where there is one."""
SPARSE_TURNS = 8
"""Each part of a job on sparse columns takes so many runs of them."""
SURVEYED_ENTRIES = 1 << 15
"""So many entries are surveyed at a time, and then copied from the cache."""
TRANSPOSED_ENTRIES = 50_000
"""Up to this many entries, a design stored by row is transposed at once."""
COPIED_SHARE = 0.35
"""A single solve copies the working columns of a design stored by row up to this share of it."""

# --- The Hessian. ---

LARGEST_GRAM = 6000
"""The most rows of a Gram matrix: 288 MB."""
MODEST_GRAM, BEYOND_RANK = 1500, 4
"""Beyond this many rows, it has at most so many for each prediction."""
HEADROOM, HEADROOM_ON_PATH = 1.0, 1.25
"""Room for it and its factor is made for this many times their size, and a few rows more."""
FIRST_ENTRIES = 512
"""A model first makes room for so many entries."""
COPY_HEADROOM, SPARE_COLUMNS = 4 / 3, 64
"""A copy of the working columns has room for this multiple of them, and so many more."""
LIKELY_SHARE, LIKELY_PER_ROW = 0.5, 2
"""A working set is likely to stay within this share of the columns, and so many for each row."""
KNOWN_SHARE = 0.5
"""While less than this share of the Hessian is known, its precision is chosen afresh."""
COLUMNS_PRICE = 0.5
"""Renewing a Hessian that is held as columns costs this share of a step."""
PACKED_ROOM = 16
"""Room is made for so many times the packed columns, if that many are likely."""
TINY_GRAM, TINY_GRAM_ON_PATH = 5e7, 2e6
"""A problem whose whole Gram matrix takes fewer multiply-adds has no use for threads."""
GRAM_SHARE, GRAM_SHARE_ON_PATH = 0.7, 0.1
"""The share of its cost that the first step on a Gram matrix has to pay."""
WORTH_OF_FACTOR = 4.0
"""A path keeps a factored one until a sweep on it costs so many times one on the columns."""
GRAM_ROUTE = 2.0
"""What a solve on it costs in all, as a multiple of forming it and two factors."""
UNEVEN_ROWS = 3.0
"""How many more products a sparse Gram matrix takes than it would with equally full rows."""
SINGLE_RIDGE = 2.4e-7
"""The relative ridge that keeps a single-precision Gram matrix from being indefinite."""
SINGULAR_RIDGE = 1e-10
"""The relative ridge on entries without a kink, in one that has more rows than the data."""
SINGLE_RANGE = 46.0
"""A diagonal with a logarithm beyond this, about 1e±20, is formed again in double precision."""
GATHERED_ENTRIES = 1 << 18
"""Columns are copied for a Gram matrix this many entries at a time."""
SCRATCH_HEADROOM = 4
"""Room for a smaller copy is made for so many times its size."""
SHORTEST_RUN, LONGEST_RUN = 256, 1008
"""Such a copy has between so many rows."""
MOST_SUMS = 1 << 22
"""Threads hold at most this many entries of their own sums for it."""
TILE_ROWS, TILE_COLUMNS = 512, 32
"""The part of the design that is copied at a time for a product with several tasks."""
CHEAP_GRAM, DEAR_GRAM = 2.5e4, 1e6
"""Up to the first cost it is formed in double precision, which it keeps up to the second."""
LATER_SWEEPS = 8
"""So many sweeps of later steps are expected to gain from it too."""
MOST_WHITENED = 1 << 25
"""Sparse columns become dense under a loss that couples its rows: at most 256 MB of them."""
SAMPLE_BASE, SAMPLE_PER_ENTRY = 2000, 16
"""A sampled Gram matrix takes so many rows, and so many more for each working entry."""
SAMPLED_SHARE, AMPLE_SAMPLE = 0.25, 2
"""It takes at most this share of the rows. In memory it may be so many times larger."""
STRETCHES = 16
"""The sample is the start of each of so many stretches of the rows."""
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.01, 1e-12, 1e6
"""The floor under each row's curvature, as a share of the loss's secant curvature."""
DAMPING_FALL, DAMPING_RISE, DAMPING_LEAP = 0.1, 3.0, 100.0
"""Its factor after a whole step; over the share taken, after a part; and after none."""
WARM_DAMPING = 1e-6
"""The first damping from a given start, which is likely to be near the optimum."""
POOR_CONTRACTION = 0.1
"""A step that leaves this share of the squared error calls for a better Hessian."""
FAILED_CONTRACTION = 0.5
"""If a fresh one leaves this share, it is too rough, or rounding has been reached."""
FAR_DECREASE = 0.01
"""A step that lowers F by more than this share was far from the optimum."""
VERY_FAR_DECREASE = 0.04
"""After one that lowers it by more than this share, the Hessian is out of date."""
SMALL_DECREASE = 1e-3
"""A step that lowers F by less than this share should converge as Newton's method does."""
FRESH_CONTRACTION, BEST_CONTRACTION = 1e-4, 1e-10
"""The most and the least that a step on a fresh Hessian is expected to leave."""

# --- Restating a least-squares path on p + 1 rows. ---

TALL, FEWEST_COMPRESSED = 3, 5e4
"""It is done if the design stores so many times p² entries, and so many in all,"""
COLUMNS_PER_POINT = 10
"""and has no more than so many columns for each point of the path,"""
FINEST_COMPRESSED = 1e-8
"""and the tolerance is no finer than this."""
DOUBLE_RANGE = 460.0
"""A diagonal with a logarithm beyond this, about 1e±200, leaves the Gram matrix unused."""

# --- Solving the model. Reductions are factors on the length of a sweep's move. ---

LOOSE, TIGHT = 0.1, 1e-5
"""The least and the most that is asked of sweeps."""
MODERATE = LOOSE / 2
"""The least that is asked of them once the working set looks complete."""
SWEEPS_PER_E_FOLD = 2.5
"""How many sweeps are expected to reduce it by a factor of e."""
FORCING = 0.2
"""Sweeps aim for this share of the gap that would pass."""
FEW_SWEEPS, FEW_SWEEPS_WITH_FACTOR = 15, 60
"""The active-set method starts at once if it costs no more than so many sweeps."""
EXTRA_UPDATES, EXTRA_SWEEPS = 3, 4
"""Beyond its changes of support, it costs so many updates of its factor, and so many sweeps."""
SETTLED_CHANGES = 2
"""It also takes over once a sweep changes the support by fewer entries than this."""
COST_MARGIN = 2.0
"""How far the estimated cost of a Newton step or the active-set method may be wrong."""
SWEEPS_SPARED = 12
"""What a step in the lengths of the groups may cost, in sweeps."""
SHARED_SWEEP, SWEEP_TURNS = 3e4, 4
"""Two cores share a sweep of more than this cost, and exchange their moves so often in it."""
COUPLED = 0.25
"""They stop if the product of their moves exceeds this share of the moves' squared lengths."""
ANDERSON_DEPTH = 5
MOST_SWEEPS = 400
OVER_RELAXATION = 1.3
"""Steps on groups are lengthened by this factor, which spares up to a third of the sweeps."""
SLOW_SWEEPS = 1.0
"""So are those on entries, once a sweep shrinks the squared move by fewer factors of e."""
BLOCK_STEPS = 4
"""The most proximal steps on a group for one visit to its columns."""
RADIUS_STEP = 1e-4
"""Newton's method for a group's norm stops at this relative step, whose square is its error."""
FETCHED_AHEAD = 4
"""Sparse columns are fetched so many visits ahead, and their places twice as many."""
MOST_TRIALS = 12
"""The most points that are tried along a Newton step on the support."""
TRIAL_CUT, TRIALS_BEFORE_KINK = 3, 2
"""Each is this much shorter than the last. After so many, the nearest kink is tried."""
FORMING_COST = 3.0
"""Forming one entry of that step's matrix."""
LEAST_ADMITTED, ADMITTED_SHARE = 4, 0.125
"""The active-set method admits so many entries at a time, and this share of its support."""
SPARE_ROUNDS = 20
"""It takes at most a round for each entry, and so many more."""
FEW_PRODUCTS = 100
"""Conjugate gradients are not begun for less than the cost of so many sweeps."""
CONJUGATE_REDUCTION = 1e-4
"""They stop at this reduction, since the face is likely to change."""
REWEIGHTED = LOOSE / 3
"""The most that is asked of sweeps on each weighted ℓ1 problem for MCP or SCAD."""
MOST_REWEIGHTINGS = 50
"""The most weighted ℓ1 problems that one model with MCP or SCAD is solved by."""
LEAST_PIVOT = 1e-13
"""The relative pivot of a dependent column. The step then runs along the null direction until an
entry reaches zero, which is how a support larger than the rank is cut back."""

# --- Steps and stops. ---

SUFFICIENT_DECREASE = 0.1
"""Armijo's share of the decrease that the model promises."""
MOST_GROWTH = 9.0
"""A step in the length of x adds at most this multiple of it."""
MOST_BACKTRACKS, GENTLE_BACKTRACKS = 25, 3
"""A step is shortened so often, and so many times gently."""
GENTLE_CUT, SHARP_CUT = 2, 5
"""The factors by which it is shortened at first, and later."""
FARTHEST_PREDICTION = 3.0
"""A path is extrapolated by at most this many of its earlier steps."""
MOST_STEPS_PER_POINT = 200
"""After so many steps, a point of a path is left to the loop in Python."""
FIRST_NONZEROS = 2000
"""A path first makes room for so many nonzeros."""
REFINEMENTS = 4
"""The most Newton steps that balance a dual point on the free entries."""
MOST_FREE, MOST_BALANCING = 4000, 2e10
"""Beyond so many of those, or operations on them, the general certificate decides."""
