"""The constants that steer the search and the check, each with its reason. A *size* is a quantity's scale."""

# ---- First guesses and scales

# Constant controls are probed over this many decades either way. One has reached its natural size when it changes
# the cost, or a missed constraint, by this share.
DECADES, NOTICEABLE = 15, 0.3
# Zero is often a saddle, where Newton's method would stay. A start is moved off it by this share of the size.
NUDGE = 0.05
# The cheapest constant control is no guide this many sizes away: only a constraint would have stopped it.
NO_GUIDE = 1e3
# A rough flight has between these many explicit steps. A stiffer plant gets that many implicit ones.
LEAST_STEPS, MOST_STEPS, IMPLICIT_STEPS = 10, 400, 48
# It has blown up at this size, whose square and cube a cost can still hold.
HUGE = 1e100
# A user's guess is read at the first of these counts of times that follows it, on average, to this share of its range.
GUESS_TIMES, GUESS_MISFIT = (49, 97, 193, 385, 769, 1537), 0.01
# Random controls have these sizes, from a nudge to far beyond what the nearest optimum uses, and these weights on
# their slowest terms. The mean leads to a far valley, and the waves round an obstacle.
AMPLITUDES, GUESS_TERMS = (0.5, 1.5, 0.15, 4.0, 1.0, 12.0, 2.5, 35.0), (1.0, 1.0, 1.0, 0.7, 0.7, 0.5)
# They come with free horizons that differ by about this logarithm. A flight beyond this many sizes for each of its
# control's is no guide, and its states are held at their start.
HORIZON_SPREAD, WILD_GUESS = 0.45, 30.0
# What hardly varies along a solution keeps this share of its guessed size, so that it can still start to move.
LEAST_STATE, LEAST_CONTROL, LEAST_COST = 1e-4, 1e-2, 1e-4
# Guessed sizes count only up to this multiple of the most modest guess's, and a bound up to that of a probed size.
WILD_SIZES = 1e3
# A path equality may not count this many times larger than its terms, unless those are below this share: a true zero.
LOOSE, ZERO = 2.0, 1e-30
# Gaps are relative to the mean cost, or to this share of the cost's size where its parts cancel.
CANCELLED = 1e-3
# Scales are read at about this many times of at most this many members, which a largest value needs no more of.
SCALE_SAMPLES, MEASURED_MEMBERS = 24, 2048
# Scales that turn out wrong by this factor spoil the solve that used them. Those that do so this often have no limit.
RESCALED, RESCALINGS = 30.0, 4

# ---- The opening, and restarts

# The scouts are this many times fewer than the training members, within these limits: enough to interpolate a start.
SCOUT_SHARE, FEWEST_SCOUTS, MOST_SCOUTS = 6, 10, 35
# An easy problem is solved roughly in this many steps from this penalty and barrier, with this few shifted ones.
PILOT_STEPS, PILOT_STYLE, BENT_STEPS = 20, (2e3, 1e-3), 3
# Besides the plain guesses, a member that is not solved gets this many random ones. This many such members do.
RANDOM_GUESSES, RESCUED = 4, 4
# A trial gets up to this many steps; the second, once another has found as low a cost; a restart from nearby the third.
TRIAL_STEPS, PATIENT_STEPS, RESTART_STEPS = 250, 60, 75
# Trials are compared after every so many steps.
RACE_STEPS = 30
# A bounded control may use its whole range, unless that is more than this many of its natural sizes.
WIDEST_CONTROL = 30.0
# A free horizon that fails is first held to at least these multiples of its guess.
LONGER = (2.5, 8.0)
# Rough optima differ when their costs do by this share. Under a law, each is confirmed on segments in this many parts.
DISTINCT, CONFIRMING_PARTS = 1e-2, 3
# A gain spreads from member to member up to this often, which crosses any family.
SPREADS = 8
# Up to this many members restart from a lower Hamiltonian, this often; where it gains these shares of its most.
FALSE_MINIMA, PONTRYAGIN_ROUNDS, GAIN_SHARES = 32, 3, (0.0, 0.5, 0.8)
# Paths, read at this many times, are the same within this many sizes, and of different kinds beyond the last.
PATH_TIMES, SAME_PATH, OTHER_PATH = 24, 0.01, 0.03

# ---- The mesh

# The paper's default order, and the segments that hold most solutions roughly. A shorter share is lost in rounding.
PAPER_ORDER, FIRST_SEGMENTS, SHORTEST_SEGMENT = 4, 12, 1e-9
# A phase starts with at least this many, or its controls could not meet the constraints at its end.
PHASE_SEGMENTS = 4
# The worst segments that together hold this share of a member's error are split.
BULK = 0.8
# One series is worth a higher order while its last coefficients are below this share of their size, and while it has
# at most this many unknowns, whose cube is its cost. Segments give way to one that follows them to the last share.
SERIES_TAIL, SERIES_UNKNOWNS, SERIES_MISFIT = 0.02, 330, 2e-3
# Segments get a higher order, up to this one, when a smooth solution needs this share of them split.
HIGHEST_ORDER, WIDESPREAD = 3, 0.6
# A free horizon cannot pass a knot at a break, so such a knot goes once the horizon is this near.
PRESSED = 0.98
# A mesh is refined up to this often for a few members; more often where it must close in on a switch.
MESH_ROUNDS, JUNCTION_ROUNDS = 5, 8
# Each member's corners want knots of their own, so only this many share a mesh that is refined for them.
SHARING_MEMBERS = 8
# A mode oscillates if it turns this many times faster than it decays. Modes are read at up to this many points, and
# at fewer where their count times the cube of the states would pass this work. No mesh follows more segments.
LIGHTLY_DAMPED, OSCILLATION_POINTS, OSCILLATION_WORK, MOST_OSCILLATION_SEGMENTS = 2.0, 16, 1e6, 1600

# ---- Limits: drives, arcs and junctions

# A drive that would reach this many sizes beyond its bound belongs to a control that enters almost linearly.
FARTHEST_DRIVE = 100.0
# A clipped drive's push is read at this many times of a segment, and corrected up to this often, until it is right
# to this many times the final κ.
PUSH_SAMPLES, PUSHES, PUSH_MISMATCH = 48, 5, 100.0
# Arcs are read at this many times of a segment. A control within this share of its size of a limit is on it: next to
# a switch, the barrier keeps it nearly so far.
ARC_SAMPLES, ON_LIMIT = 6, 0.02
# A fixed mesh smears a switch over up to this many segments, and lets a control touch a limit for less than the second.
SMEARED, TOUCH = 2.5, 0.7
# On a coarse mesh, more than this share of the horizon is an arc all the same. On any mesh, a way from one limit to
# another is none below the second share, and any arc is gone below the third.
LONGEST_SMEAR, SHORTEST_GAP, GONE = 0.2, 2e-3, 1e-5
# An arc rides a limit on the states if it is within this share of their sizes for this share of its time.
RIDING, MOSTLY = 1e-3, 0.8
# The work of a step grows with the square of the junctions. Fewer segments on an arc would be read as a smeared switch.
MOST_JUNCTIONS, ARC_SEGMENTS = 24, 3
# Knots within this share of the horizon of a switch are there for its sake.
CROWDED = 0.06

# ---- The search

# Progress cuts an error to this share. The search ends after this many meshes of the whole family, meshes of a part,
# checks of the whole family, or splits, without it.
PROGRESS, MESH_PATIENCE, PART_MESH_PATIENCE, CHECK_PATIENCE, SPLIT_PATIENCE = 0.7, 4, 2, 3, 6
# A method with this many comparisons, and a kink near the solution, is a network of ReLUs, on which Newton crawls.
# The search goes on from its first check only within this many times `tol`, and so does polishing without progress.
NETWORK_KINKS, NEARLY = 16, 3.0
# Members that fail get this many finer meshes, since a coarse one may have no feasible point.
RETRIES = 2
# One member's estimated error aims this far below the aim, and is read on at most this many members of a family.
HEADROOM, ESTIMATED_MEMBERS = 3.0, 128
# A check lowers that goal to no less than this share at once, since its own figure may have another cause.
DEEPEST_CUT = 0.03
# Above this error a surface is no better a start than the nearest member.
POOR = 0.03
# A part's mesh need not yet be finer than this share of its error across the family, but never coarser than this.
MESH_SHARE, COARSEST_MESH = 0.01, 1.5e-3
# A part starts near its answer. Beside others, a branch that takes more than the second count of steps is not there.
PART_STEPS, BRANCH_STEPS = 120, 30
# The first orders have at most this many members. On a rectangle, more than the second do better as a full tensor.
FIRST_MEMBERS, MOST_TOTAL = 500, 200
# Orders grow by the first of these factors that the budget allows, on axes with this share of the worst one's tail.
ORDER_GROWTHS, AXIS_SHARE = (1.45, 1.3, 1.2, 1.1, 1.0), 0.3
# Where limits bend the optimum over no more axes than this, patches cost less than high orders.
FEW_AXES = 2
# A part has this order, or along a kink the second, within this many members and room for this many patches.
PATCH_ORDER, KINK_ORDER, PATCH_MEMBERS, FEWEST_PATCHES = 3, 6, 170, 16
# Each halving is expected to cut an error at a kink by this factor. A patch is halved up to this often at once, and
# not below this share of the family's width, where rounding takes over.
GAIN, MOST_HALVINGS, NARROWEST = 4.0, 3, 1e-9
# A branch goes on in a part if it is the best at one of this many of the nearest members before the split.
NEAREST = 3
# Paths fall into two kinds when one gap is this share of their spread.
CLUSTER_GAP = 0.4
# Past its end a branch is fitted with the best of these ridges and these weights for members where it loses. The ridge
# expects the terms to fall by this for each degree.
RIDGES, LOSER_WEIGHTS, TERM_DECAY = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7), (1.0, 3e-2, 1e-3), 0.15
# A member's numbers are held this often: as curves, as surfaces, padded to the highest order, and in a checkpoint.
MEMBER_COPIES = 10
# The cost's finer surface has at most this many members, or the second where they must be searched for, and takes
# this many unknowns at once. That keeps it a small part of the fit, and in the cache.
MOST_ON_LATTICE, MOST_SEARCHED, PIECE_UNKNOWNS = 1000, 300, 200_000
# Each digit costs a first-order optimizer as much as the first, so it stops at this share of the aim. A large penalty
# slows it down more than it helps.
FIRST_ORDER_SHARE, FIRST_ORDER_PENALTIES = 1e-2, {"lbfgs": 2e4, "cg": 2e4, "gd": 1e3, "adam": 1e3}
# No processor passes this many operations a second, and a run beyond this many seconds at that pace is hopeless.
FASTEST, LONGEST = 1e12, 1e4

# ---- Polished queries

# Surfaces get this much work, as the check counts it: over a few axes, where it takes about a minute; over more where
# no limit is reached; and else, where patches multiply fastest. Each check counts as the last.
FEW_AXES_WORK, SMOOTH_WORK, MANY_AXES_WORK, CHECK_COST = 6e8, 2e8, 5e7, 1e6
# Where no limit is reached, each halving of a patch is expected to cut its error by this factor.
SMOOTH_GAIN = 32.0
# Over more than a few axes, higher orders cut the error at a kink by no more than this factor.
ORDERS_REACH = 30.0
# A first guess is quadratic up to this many functions, and else linear. Its members show where the mesh must be fine,
# so they are as many as take this work on a coarse mesh, within these limits.
GUESS_FUNCTIONS, GUESS_WORK, FEWEST_GUESS_MEMBERS, MOST_GUESS_MEMBERS = 50, 3e6, 96, 400
# A query's time grows with its segments, so they start from this few.
GUESS_SEGMENTS = 8
# Each attempt of a query gets this many steps. The search ends after this many checks without progress.
POLISH_STEPS, POLISH_PATIENCE = 100, 2

# ---- The check

# The worst of many patches' small samples needs more to spare than one large sample.
PATCH_SAFETY = 2.0
# A reference has at least this order on one series, and after a failure gets only this many steps.
LEAST_REFERENCE_ORDER, BRIEF_STEPS = 10, 60
# A flight is this many times more exact than the gap that it measures. One member is flown again on this many
# intervals, for narrow features that depend on the state and so escape the scan in time; on fewer where their count
# times the square of the states would pass this work.
FLIGHT_EXACTNESS, DENSE_INTERVALS, DENSE_WORK = 20.0, 1536, 1e6
# A member that only the check's own doubt fails is measured again, this many times more exactly.
SHARPER = 5.0
# Work counts the entries of a member's Newton matrices, plus this for each segment and path constraint, and this
# multiple for a path equality. From this many unknowns on their cube takes over. A million takes about 50 ms.
SEGMENT_WORK, EQUALITY_WORK, CUBIC_UNKNOWNS = 100, 20, 500
# A patch's own check draws this many members for the whole family, or for each axis of a part; fewer beyond this
# work, and the last count to describe a failure. It adds up to this many corners.
WHOLE_UNSEEN, PART_UNSEEN, CHECK_WORK, FEW_UNSEEN, PATCH_CORNERS = 48, 6, 1e6, 12, 16
# Beside branches it adds both sides of this many jumps, each found by this many bisections.
CHECKED_JUMPS, JUMP_BISECTIONS = 3, 14
# A member on a border is moved off it by this share of the way to its patch's centre.
BORDER_NUDGE = 1e-6
# The last check's uniform sample has the largest of these sizes that takes this work. The usual size, which a law
# always gets, and those below it may take the second.
SAMPLE_SIZES, USUAL_SAMPLE, EXAM_WORK, MOST_EXAM_WORK = (3000, 1000, 300, 100, 30), 300, 1e7, 1e8
# All corners are listed up to this many axes, unless they would take more than this work.
LISTED_AXES, MOST_CORNER_WORK = 10, 1e9
# The extremes of an answer are sought at this many times, and at this many places along each axis.
EXTREME_TIMES, EXTREME_PLACES = 33, 9
# Up to this many members climb, by these shares of each range; where corners are not listed, first this often from
# corner to corner. Each climber takes this many members of the uniform sample for each axis.
CLIMBERS, CLIMBS, CORNER_CLIMBS, CLIMB_SHARE = 4, (0.15, 0.04, 0.01), 3, 16
# Wide guesses take this work, for up to this many members, with up to this many random ones each. Each takes
# some twenty times its work. A mesh for guesses at resonance may take the last.
CHALLENGE_WORK, CHALLENGED_MEMBERS, MOST_RANDOM_GUESSES, RINGING_WORK = 2e5, 32, 14, 5e4
# A rough optimum is worth a fine solve if it costs less than this share more than the known one.
ROUGH_EXCESS = 0.05
# The curvature is tested on this many members. Within this work their mesh has this many segments, for coefficients
# that oscillate in time. A saddle is left by these many sizes.
SADDLE_MEMBERS, SADDLE_WORK, SADDLE_SEGMENTS, SADDLE_MOVES = 4, 3e5, 96, (0.1, -0.1, 1.0, -1.0)
# It is left with this penalty and barrier: a stiffer one crawls, and a stronger one hides a slight bend. A trial that
# has not converged is worth a fine solve once its violation is below the last.
OFF_SADDLE, SETTLING = (1e3, 1e-4), 1e-3
# A check keeps this many better optima and this many worst members for the search, and the last count for the report.
MOST_RIVALS, SUSPECTS, KEPT_MEMBERS = 64, 8, 150
# This many far-apart members are also tested for leaving a table's grid.
FAR_READERS = 64
# A phase has shrunk to its shortest length within this share of its guess, as the barrier keeps it a little longer.
SHRUNK = 1e-3
# A trial with a violation below this shows that the constraints can be met.
FEASIBLE = 1e-5
# Constraints conflict when their scaled multipliers are above this. A plant that magnifies errors by the second
# cannot be flown in open loop.
STRAIN, UNSTABLE = 1e3, 1e6
# An end constraint whose scaled multiplier is above this has next to no gradient by the controls.
DEGENERATE = 100.0
# The edge of a failing part is sought on lines of this many members. From this share of the way further in, this
# many more along the axes give its ranges. A mean over the family takes the last count.
PART_PLACES, PART_DEPTH, PART_MEMBERS, SURVEYED = 12, 0.1, 130, 4096

# ---- Feedback laws

# The first lesson has this many members, this share of the way from the centre, where a linear law still works.
FIRST_LESSON, FIRST_REACH = 16, 0.5
# A law's first check draws this many starts for each axis, within these limits, and retries this many unsolved ones.
EACH_AXIS, LEAST_DRAWN, MOST_DRAWN, RETRIED = 16, 48, 96, 32
# A lesson solves this many members on the boundary for each function of the law, and keeps up to this many of them.
# For a law with more functions than that, it solves more for each, in proportion. Both counts shrink with the square of
# the inputs beyond this many, as the work of a member grows.
EACH_FUNCTION, MOST_TAUGHT, CHEAP_INPUTS = 1.5, 700, 6
# It has this share more around the check's worst members and this many of the fit's. Each moves this share of its axes.
AROUND, WORST_FITTED, MOVED_AXES = 0.4, 32, 0.4
# A law's flight is so good a guess that a member which needs more steps than this is better started from another.
LESSON_STEPS = 30
# The lessons' mesh serves this share of the members. The others, this many together, get finer ones, until they are
# this many times more exact than the law was.
USUAL_MEMBERS, SHARING_LESSON, LESSON_SHARE = 0.9, 24, 20.0
# The search ends after this many checks without progress. A later law is dropped if its median gap is this much worse.
LAW_PATIENCE, SETBACK = 4, 2.0
# A law's knots come from this many members. It has between these many segments, after up to this many halvings.
KNOT_MEMBERS, FEWEST_SEGMENTS, MOST_LAW_SEGMENTS, LAW_HALVINGS = 4, 4, 128, 30
# The cost errs by the square of the control's error, of which the series in time may take this share. The sampled
# times must follow the paths to the second share of their size, or a law would be flown where it was not fitted.
LAW_TIME_SHARE, PATH_ERROR = 0.1, 0.01
# The work of a fit grows with the cube of its functions.
MOST_FUNCTIONS = 2000
# New functions are sought among this many, up to this degree, at this many of the times with the largest errors.
MOST_CANDIDATES, HIGHEST_LAW_DEGREE, WORST_TIMES = 12_000, 15, 6
# Their score is rough, so this many times as many functions as there is room for are tried in a fit.
TRIED_FUNCTIONS = 1.8
# A lesson refits the law up to this often. Each time multiplies the functions by between these two, and each
# function needs this many sampled numbers at any one time.
REFITS, LEAST_LAW_GROWTH, LAW_GROWTH, NUMBERS_EACH = 2, 1.2, 1.8, 4.0
# A law that fits all its members this many times within the target needs more members, and no more functions.
WELL_FITTED = 3.0
# A unit change of a coefficient counts as this share of the target.
LAW_RIDGE = 0.01
# Slopes are rougher than values, so they count less as the members come to outnumber the functions: see `Cloud.step`.
SLOPE_STEP, LEAST_SLOPE_STEP, SLOPE_STEP_POWER = 0.2, 0.01, 1.5
# Before a long saturation the gain has a spike that no polynomial follows. It is cut to this multiple of this quantile.
STEEPEST, USUAL_SLOPE = 3.0, 0.75
# A drive this share of the control's size beyond its bound has half the weight.
DEEP = 0.1
# A member's weight grows by this power of how it stands out, up to this much. At this many targets it is given up.
LAWSON, MOST_EMPHASIS, HOPELESS_GAP = 0.5, 30.0, 100.0
# A state in which the paths hardly differ is given this share of its size. One within the second share of the samples'
# extent is never far from them, even where they have come together.
LEAST_EXTENT, LAW_REACH = 0.05, 0.6
# A law's open-loop surfaces are fitted to this many members, up to this degree. They are not worth flying if they are
# further than this many sizes from the optimal states, or if a rough flight is further than the last.
OPEN_LOOP_MEMBERS, HIGHEST_FITTED_DEGREE, ROUGH_SURFACES, PLAINLY_OFF = 300, 12, 0.02, 0.3

# ---- Controllers

# A slack of one size costs this many times the cost's size, which is far above any usual multiplier. It is solved for
# in units of the second.
SLACK_PRICE, SLACK_SIZE = 1e3, 0.1
# The penalty, the first barrier and the most steps of each attempt: from the shifted plan, from the same with other
# limits free to become active, and twice from the surfaces.
ATTEMPTS = ((1e6, 0.0, 8), (1e6, 2e-3, 60), (1e6, 2e-3, 100), (1e3, 1e-1, 150))
# A plan's segments grow from one period on, but from no less than this share of their mean.
LEAST_EVENNESS = 0.15
# The meshes that are tried, in turn. A run without a controller gives one the second count of segments.
PLAN_SEGMENTS, UNCHECKED_SEGMENTS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384), 24
# The finer controller has this many times the segments, and at least the second count.
FINER, LEAST_FINER = 3, 32
# A controller's surfaces and their polished queries need no smaller tol than this, and their last check gets this many
# times less work.
GUESS_TOL, GUESS_EXAM = 1e-2, 20
# A mesh is chosen on this many members, with this to spare, since the check's flights meet no disturbance.
LOOP_MEMBERS, LOOP_SAFETY = 16, 2.0
# A step takes this share of the work of a member's solve and check.
STEP_WORK = 0.2
# A receding flight lasts this many horizons, within these counts of periods: in the check, and for this many
# members to see it settle.
CHECKED_PERIODS, LONG_PERIODS, STABILITY_MEMBERS = (2, 40, 400), (6, 400, 1200), 8
# It is unstable if its cost and its distance have both grown by this factor. It has blown up after this many sizes.
GROWN, RUNAWAY_SIZES = 2.0, 1e6
# A flight under a free horizon is given up after this many times its guess.
LONGEST_FLIGHT = 10.0
