"""The numbers that steer a fit, with their reasons. Those of numerical methods stay beside them.

Gains are in log-likelihood. docs/accuracy.md says what each mechanism earns.
"""

# The sample of the likelihood's terms.
TERM_BUDGET = 24_000  # at 30 neighbours; the standard errors are then a few per cent
HEAD_SHARE = 1 / 16  # of the budget, for the coarse head of the order, which tells the range
PILOT_SHARE = 6  # most iterations run on this fraction, and end near the whole sample's peak
MAX_FEATURES, MAX_TARGETS = 15, 16  # that a sample carries: two vectors of the solve

# Fisher scoring.
TOLERANCE = 0.01  # a gain of about a seventh of a standard error
SAMPLE_TOLERANCE, SPARSE_SAMPLE = 0.5, 10  # with 1 row in 10, another sample would differ by more
LONGEST_STEP = 1.5  # in a log parameter, beyond which the quadratic model says little
DAMPING = 0.3  # information that keeps an axis still where the data say nothing of it

# The choice among stationary kernels.
LEAST_GAIN = 2.0  # for which a simpler model is given up: the 5% test of one parameter
SAME_PEAK = 0.1  # a difference between two climbs that is their tolerance
OUT_OF_REACH = 20.0  # a deficit that more steps do not make up, so the candidate is dropped
LEAST_RATIO = 1.1  # of an anisotropy that is worth a second search
MOST_DRIFT = 1.3  # of the distance, before the neighbour sets count as stale
MOST_SEARCHES = 4  # each is a pass over all rows
SHORT_SIGHTED = 1.25  # a smooth kernel's error across gaps over the exponential's, to refuse it

# Gross outliers, which would decide a normal likelihood by themselves.
OUTLIER_DISTANCE = 6.0  # times the 99th percentile: 15 standard deviations of normal data
OUTLIER_SHARE = 0.1  # of the sum of squares of all other rows
OUTLIER_ROUNDS = 3  # each that finds some tiles and searches all rows again
NOISY_SHARE = 0.5  # of the variance that a noise column implies, below which the target denies it
OUTLIER_DEVIATIONS = 15.0  # the same distance, for a count under its own distribution
MISTYPED = 1e-9  # the chance of that, for each factor of e that the count could be within
OUTLIER_ODDS, OUTLIER_RATIO = 200.0, 5.0  # against an amount under a power law, and its least lead

# The adaptive kernel's parts.
FEWEST_ROWS = 50  # below this, the parts have about as many parameters as the rows can tell
PILOT_HEAD, HEAD = 700, 2_500  # the ranks up to which every term is drawn, to choose and to fit
OVERALL_NEIGHBORS, FEWER_NEIGHBORS = 30, 20  # more cost much, and tell the parameters little
MOST_SMOOTH_PARTS = 2  # one for the short distances and one for the long
IDLE_SHARE = 0.005  # of the sills, and of v in 99% of the terms: below it, a part is left out
PART_TOLERANCE = 0.5  # a part must gain about 10, so its peak need not be found more closely
CHANCE_GAIN = 0.5  # of a parameter that the data do not need
NUGGET_SLOPE = 2.0  # of the log prior in its log, which leaves it 1.4 standard errors above 0
ANISOTROPY_PRIOR = 0.7  # in half the log of a ratio: it takes evidence to pass a ratio of 4
FREEDOMS = (4.0, 8.0, 16.0, 64.0)  # of Student's t, from heavy tails to nearly normal
NEARLY_NORMAL = 16.0  # degrees of freedom at which the plain exponential's estimate is as good
SPIKE_EVIDENCE = 4.0  # standard errors, since doubting spikes blunts real peaks too
PARTS_DRIFT, PARTS_SEARCHES = 2.0, 3  # as for one kernel; several parts fit no distance exactly
SEARCH_STAKE = 0.07  # the log of that drift times the parts' share of v: a tenth of v at 2
LEAST_SUMMARY_RATIO = 1.2  # below which the summary has no anisotropy

# The patches that settle the distance, before very many rows are tiled.
MANY_ROWS = 3_000_000  # a pass over more costs more than the patches do, or than keeping the terms
N_PATCHES, SHAPE_PATCH_ROWS = 12, 500  # at each scale; most rows then have their true neighbours
SHAPE_THINNING, THINNEST_ROWS = 8, 6_000  # gaps grow about threefold from one scale to the next

# Its knots. The halves of the terms choose among the priors, so only their spans matter.
FIELD_TERMS = 100_000  # bounds the knots, and so what the client holds
FEWEST_KNOTS, KNOT_TERMS = 4, 64  # 64 terms give a variance to within 18%
MOST_KERNEL_KNOTS = 600  # finer knots change only the variance, which needs no new solve
STEP_PRIORS = (0.04, 0.08, 0.16, 0.32, 0.64)  # standard deviations of a knot's step
VARIANCE_PRIORS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)  # terms that the coarser knots count as
KNOT_GAIN = 4.0  # held out; twice the usual, because the best of several priors is taken
KNOT_STEP = 1.0  # the longest step of a knot's parameters
KNOT_STEPS = 3  # the most steps for one size of knot
LARGE_GAIN = 0.01  # for each term: the step was long, so another from its end may gain
KNOT_SQUARE = 30.0  # the most that one squared whitened error counts as
BAND_TERMS = 100  # in the band of the widest gaps, which tells its variance to within 14%

# Holding rows out. The number of folds is in `_learners/chunks.py`.
ENOUGH_HELD_OUT = 1_000  # rows; a fit to more folds than give these is not worth its time
ENOUGH_PLACES = 20  # likewise; the many readings of a few stations say little of a new one
PLACE_RADIUS = 0.5  # of the radius of an eighth of the rows, which leaves about 140 places
PLACES_A_FOLD = 28  # which follows from that
REGION_ROWS = 12_500  # beyond eight times this, places multiply, so that each tile has several
ANCHOR_ROWS = 32_000  # that stand for all rows in drawing the places
BLOCK_GROWTH = 8  # from one size of block to the next, so that gaps grow about threefold
FEWEST_BLOCKS, ENOUGH_BLOCKS = 10, 60  # of one size in a tile
BLOCK_POINTS = 2_000  # predicted at each size, which tells a variance to within 3%
VALIDATION_TILES = 6  # spread over the data, and few enough that the cost does not grow with it
VALIDATION_NEIGHBORS = 60  # more change the errors little, and cost their cube
GIVEN_ROWS = 50_000  # of the user's held-out rows, which tell each band's variance to within 2%
FEWEST_GIVEN_ROWS = 20  # which tell a deviation to within 16%
BASELINE_ROWS = 200_000  # for ordinary least squares, whose error is then far below the field's

# The blend and the calibration. Each prior is what stands where there are few blocks.
BLOCK_CORRELATION = 0.1  # of the scores of two points in one block
STATION_CORRELATION = 0.5  # the same at a new station, whose errors last
STATION_STEP = 100.0  # in the log of a gap, so that known stations share no band with new places
STATION_SHARE = 0.25  # of held-out points at known stations; a short series leaves about a third
FEWEST_AT_STATIONS = 20  # held-out points, for those bands to tell anything
BAND_POINTS, MOST_BANDS = 150, 6  # of the size of the gap
EXPONENTIAL_SHARE, WEIGHT_PRIOR = 0.3, 8.0  # the summary's weight, and the precision of all
LEAST_WEIGHT = 0.01  # of a candidate, for which it is worth asking
FAINT = 0.003  # of the squared error: candidates that differ by less count as one
VARIANCE_SHARES, VARIANCE_PRIOR = (0.68, 0.3, 0.02), 20.0  # kernel, local, constant; as points
NEW_STATION_SHARES = (0.35, 0.15, 0.5)  # no neighbour tells a station's own lasting level
TAIL_PRIOR = 10.0  # points beyond a quantile that the normal one counts as
LARGEST_SQUARE = 50.0  # of a standardised error, so that one outlier cannot set a variance
CLASS_PRIOR = 25.0  # the precision with which log probabilities are expected to need no change
STATION_CLASS_PRIOR = 9.0  # the same, with which they are expected to say nothing of a new station
CLASS_OPTIMISM = 20.0  # a gain of 1 for each kernel parameter (Akaike), and as much for the sites
TOTAL_PRIOR = 0.04  # the variance of the log of the factor that a total may need
LONGEST_SHIFT = 1.0  # of a field, in deviations; a total that needs more has another cause
SPREAD_PRIOR = 0.3  # the deviation of the log of the factor that a latent variance may need
STATION_OPTIMISM = 5.0  # the kernel's parameters that the same few stations have had to tell
MOST_OPTIMISM = 0.45  # the greatest share of a band's evidence that its fit can have used up
TAIL_BANDS = 5  # of the prediction, each with tails of its own
MARGIN_POINTS = 200.0  # added to a band's, so that few of them cannot call for a wide margin

# The factor on the variance for a kind of row, and the reach of the features.
SPREAD_SEGMENTS = 6  # of a number, between its quantiles
SPREAD_BENDS, SPREAD_INDICATORS = 100, 80  # the fit costs the square of its columns, for each point
FIRST_SPREAD = 0.15  # the deviation of a coefficient, from which each ridge starts
SPREAD_REGIONS = 10  # two for each fold, so that they are wider than most patches of large errors
STRENGTH_PRIORS = (8.0, 16.0)  # the precisions of a strength, and of a step between two bands
LEAST_SPREAD = 0.02  # of the log of a factor that is worth working out
CEILINGS = (64.0, 32.0, 16.0, 8.0, 4.0, 2.0)  # multiples of the worst band's mean variance
CEILING_EVIDENCE = 0.5  # standard errors that one must gain
REACH_ROWS, REACH_VALUES = 50, 5  # at which a feature's effect is measured

# Learners.
FEWEST_LEARNER_ROWS = 10  # of a sample, so that some can be held out
BACKFITTING_ROUNDS = 2  # each costs a fit for every fold
LEAST_CHANCE = 0.01  # times a class's share: what a learner's probability of 0 is taken to mean
CLASSES_TRIED = 20  # in the place of an unseen one, which tell their spread to within 16%
FLOOR_SHARE = 1e-3  # of the mean: the least that kriging may say beside a learner of rates
LEAST_RATE = 0.03  # the same for a rate of 0, in mean rates

# Context: its additive trend, the views of small data, and its blend.
N_SEGMENTS, KNOT_ROWS = 8, 10_000  # of a number, between quantiles of a sample of so many rows
FENCE = 0.25  # of the span from 1% to 99%: a normal feature is cut off at 3.5 deviations
MOST_BENDS, MOST_INDICATORS = 400, 600  # the fit costs the cube of its columns
FIRST_RIDGE = 10.0  # an effect of a third of the residuals' deviation
VIEW_ROWS, MOST_VIEWED = 6_000, 100_000  # in a view, and in a table that gains from views
BLUR = 0.07  # the longest move of a coordinate for trees, as a share of the rows
SHARP_PLACE = 0.02  # the share of the squared error that it may cost; real tables lose less
CONTEXT_HELD_OUT = 1_500  # rows; blending four candidates takes more than one variance does
CONTEXT_SHARES = {"context": 0.45, "baseline": 0.3, "kernel": 0.15, "summary": 0.1}
CONTEXT_PRIOR = 30.0  # their precision: among candidates that err alike, fixed weights do well
FAR_BEHIND = 1.5  # a squared error that exceeds the best by so many times it halves a share
TELLING_POINTS = 5.0  # held out, at which that excess is half believed
LENT_POINTS = 30.0  # the most that the next band's points count as

# Counts and amounts.
KNEE_COST, ZEROS_COST = 0.5, 0.5  # for each factor of e, so that plain Poisson counts get neither
TRACE = 1e-6  # of the tenth greatest amount: rounding errors of single precision are below it
PILE_SHARE = 0.01  # of the rows, which share the least amount if that is a limit of detection
BENDS_AT = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)  # about even steps of a normal variable
BEND_PRIORS = (0.3, 0.15)  # of the first and second differences of the logs of the slopes
STRAIGHT_BEYOND = 4.0  # times the greatest amount; a lognormal total loses under 3% to it
MOST_CENSORED = 0.25  # of the rows, up to which the sites can be taken for measurements
SEVERAL_OUTLIERS = 3  # which may be a kind of row, and no typing errors
UNSURE_TOTAL = 0.09  # a standard error at which one total in ten is off by 15%
AUDIT_ROWS, AUDIT_DRAWS = 4_000, 3  # held out, and drawn at each: they tell a share to within 1%
AUDIT_SQUARE = 16.0  # the most that a squared standardised error counts as, so that few tell much
AUDIT_EVIDENCE = 3.5  # standard errors, so that three tests seldom mislead
TOTAL_MISS, SPREAD_MISS, ZEROS_MISS = 0.1, 1.25, 0.05  # that matter: a share, a ratio, a difference

# Latent fields: their pilot, the priors of their kernel and trends, and the sweeps of all rows.
DENSE_ROWS, THIN_ROWS = 16_000, 6_000  # of the pilot's patches, and of each thinned layer
THINNING, PATCH_ROWS = 6, 256  # most rows of a patch then have their true neighbours in it
PILOT_COLUMNS = 100  # beyond which the pilot shrinks, to bound the client's memory
PILOT_NEIGHBORS = (16, 20)  # earlier ones for the likelihood, and others for the cavities
PILOT_STEPS, SEARCH_AFTER = 40, (8, 20)  # by step 8 the distance is roughly known
MOMENTUM, LATENT_STEP = 0.6, 0.7  # sites follow the kernel, so plain steps are too short
SETTLED_STEP = 0.01  # in a log parameter: a change of 1%
RUNAWAY_VARIANCE = 100.0  # of a field in log odds or log rates, at which outcomes are certain
LATENT_PRIORS = {"anisotropy": 0.35, "range": 1.5, "smoothness": 0.5}  # deviations about the start
WEAK_PRIOR = 3.0  # that of the other axes, which only keeps them finite
SHORTEST_RANGE = 2.0  # spacings; with several fields, a shorter part would mimic noise
LEVEL_PRIOR, NUMBER_PRIOR, INDICATOR_PRIOR = 25.0, 16.0, 4.0  # variances; finite if classes part
SITE_DAMPING = 0.75  # all rows move at once, so a whole step would overshoot
TREND_AFTER, KNOTS_AFTER = (3, 6), 5  # sweeps, by which the sites have nearly settled
MOST_SWEEPS, SETTLED_SITES = 20, 0.02  # the latter in standard deviations of a cavity

# Filling a cube from each cell's other layers.
LAYER_NEIGHBORS, SPACE_TIME_NEIGHBORS = 16, 24  # filled cells are neighbours too, so few will do
COARSE_NEIGHBORS = 96  # in space and time, for the coarsest cells
COARSE_SHARE, MOST_COARSE = 16, 15_000  # which are one cell in so many, up to a limit
WIDER_NEIGHBORS = 4  # times a cell's rank: among so many points it finds those that surround it
LAYER_HEAD, SPACE_TIME_HEAD = 200, 1_000  # the ranks up to which every cell is a term
LAYER_KERNEL_TERMS, SPACE_TIME_TERMS = 3_000, 4_000
MIX_SCALES = 3  # at which a mix has coefficients: on water, only wide patterns last for days
FIRST_DEPARTURES = (0.2, 1.0, 0.1)  # of a date's own mix: smoothers, other series, single dates
SCALE_COUPLING = 25.0  # the precision of a coefficient's step from one scale to the next
TERMS_A_FREEDOM = 4.0  # the fewest for each degree of freedom of a date's own mix
THIN_SHARE = 0.5  # of observed cells, below which a date's level leans on those of the others
SURE_SHARE = 0.3  # the same, from which a date tells of its level and of its far cells
BORROWED_TERMS = 10.0  # that the series' variance counts as, beside a layer's own
MOST_BESIDE = 12  # other series in a mix, whose fit costs the square of its columns
TELLING_SHARE = 0.05  # of a series' gaps in which another must be observed, to be worth mixing in
FIRST_PACE = 4.0  # cells that a step of time counts as, until the kernel says otherwise
FEWEST_HIDDEN_DATES = 8  # below which every clear date gets a cloud, and not every other one
ENOUGH_HIDDEN = 5_000  # cells; small gaps are laid on a date again and again to hide so many
TRIAL_CELLS = 10_000  # of the hidden cells, at which the candidates are judged
EMPTY_TRIAL_PLACES = 500  # at which each observed date is predicted as if it were empty
CLOUD_CELLS, CLOUD_PRIOR = 20.0, 8.0  # hidden cells that count as one, and the precision of a share
LEAST_SHARE = 0.1  # of space-time kriging, for which it is worth solving
TAIL_CELLS = 300.0  # that all sizes of gap count as, beside the errors at one
ROUGHNESS_PRIOR = 25.0  # cells that the wider surroundings count as
HINT_POWERS, HINT_PRIOR = (0.9, 0.7, -0.2, 0.5, 0.0), 10.0  # of `Gaps.hints`, and their precision
DATE_MARGIN = 0.5  # standard errors of the log variance, as a few dates may be calmer than the rest
