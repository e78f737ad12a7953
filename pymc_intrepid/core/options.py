"""The warm-up's constants, each with its reason. A problem carries its options, so an experiment can vary them."""

from dataclasses import dataclass

# These say what words such as "negligible" mean, and no run varies them. Masses and heights are in nats.
NEGLIGIBLE = 12.0  # Below the heaviest mode: no chart.
MINOR = 6.0  # Below the heaviest mode: a chart, but no walker and no bearing on the search.
SLACK = 1.5  # A point that the charts underrate by less is explained, since jumps reach it.
STRAY_MARGIN = 6.0  # A state that they underrate by more may lie in another mode.
GOOD_FIT = 0.25  # Above this share of accepted independent jumps, they alone mix a chain.
COMPONENT_GAP = 3.0  # In widths, what parts two values of one coordinate.
MOST_COMPONENTS = 32
CROWD = 16  # So many modes get the whole benefit of the doubt, and more share it.
WEIGHTY = 0.05  # Of the mass. Missing a mode that has it would make a run wrong.
LONE_SHARE = 0.998  # Of the mass. A mode that has it needs no jumps.
MANY_CHARTS = 8  # In one of several modes. More would slow every jump, so half a good fit will do.
LEAST_SURPRISE = 2.0  # Errors in the charts alone change a point's rank by about this factor.
BENT_SHARE = 0.15  # The weight of a bent chart beside several plain ones.

# A value for when calls are nearly free, and one for when they are all that matters.
ByCost = tuple[float, float]


@dataclass(frozen=True)
class Options:
    """Times are microseconds for one chain, by the estimate. Masses and heights are in nats."""

    # What calls cost.
    kernel_time: float = 0.3  # What a move adds to each call.
    gradient_cost: float = 2.5  # In calls without one.
    leapfrog_time: float = 0.02  # What a trajectory's step adds for each coordinate.
    call_times: ByCost = (3.0, 300.0)  # Between these, each `ByCost` goes from its first value to its second.
    search_time: float = 5e6  # With the next two, this keeps four chains within a minute.
    tuning_time: float = 10e6
    draw_time: float = 4e3
    budget_shares: tuple[float, float, float] = (0.3, 0.33, 0.6)  # For a start, the search, and all tuning.

    # The search. Each round has twice the scouts and points of the one before.
    most_rounds: int = 14
    scouts_time: float = 15e3  # For the first round's scouts.
    scouts: tuple[int, int] = (9, 32)  # The fewest and the most in that round.
    enough_scouts: int = 30  # In all. They miss a basin with a tenth of the prior in one search of 25.
    scouts_calls: int = 1200  # That round may take these calls however slow they are.
    quick_search_time: float = 1e6  # Within it, if scouts often go astray, two rounds must add nothing.
    scouts_budget_share: float = 0.06
    scout_allowance: ByCost = (16, 6)  # In typical climbs: one that takes longer is lost on a ridge.
    climb_tolerance: ByCost = (1e-3, 2e-2)  # A peak need only be placed within its width.
    blur: float = 0.15  # Of the prior's spread. It freshens stored draws, and keeps them out of necks.
    wall_depth: float = 1e6  # A start this low may be on an exponential wall,
    wall_steepness: float = 20.0  # if coming 40% nearer the centre gains this factor, as no low power would.
    widened_share: float = 0.25  # A mode may lie in the prior's tail.
    reflected_share: float = 0.2  # Of scouts; see `scouts.reflections`.
    missed_mass: ByCost = (0.004, 0.02)  # The search ends when about this share of the mass may be unseen.
    new_mass: float = 0.005  # A round that adds less has added nothing.
    confirming_visits: int = 8  # A mode reached so often no longer attracts scouts.
    astray_shares: tuple[float, float] = (0.2, 0.5)  # Of scouts on negligible peaks: often, and rugged.

    # The population.
    population_time: float = 30e3
    population_calls: tuple[float, float] = (4200, 1.85)  # a·bᵈ: each dimension shrinks a basin by a factor.
    population_dimension: int = 32  # Beyond it, points meet a small basin only if tempering leads there.
    tempering_shares: tuple[float, float] = (0.15, 0.7)  # Of its calls, on smooth and on rugged targets.
    varied_dimension: int = 5  # From here on, once there are three modes, variations of their peaks
    varied_share: float = 0.5  # get this share of the population's calls.
    calls_per_particle: int = 160  # About 32 temperatures, with five moves at each.
    moves_per_temperature: int = 5
    smallest_island: int = 16
    batch: int = 16_384  # Points that are ranked together. More would leave the processor's cache.

    # Modes.
    rival: float = 22.0  # Below the best rough mass. Under heavy tails, equal modes' differ by nearly this.
    valley: float = 2.0  # A path that dips by less joins two points.
    hop: float = 3.0  # A step that raises log target - log charts by so much may have crossed a valley.
    second_looks: int = 2  # A round's charts for known modes, which may hide a spike or a broad base.
    most_charts: int = 256  # Each transition evaluates them all.
    most_chart_numbers: int = 20_000_000
    light_peaks: int = 4  # Are remembered, in case the density that was searched underrates them.
    modes_before_recombining: int = 8  # Past this, modes that only swap coordinates get no chart.
    combined_peaks: int = 40  # So many show nearly every value that a coordinate takes.

    # Symmetries.
    symmetry_dimension: int = 5  # In fewer, each copy is easily found and charted.
    symmetry_calls: tuple[float, int] = (0.15, 1500)  # To look: a share of the search's, and the most.
    symmetry_trials: int = 3  # The most modes that they are looked for in.
    same_height: float = 0.05  # Peaks that differ by less may be copies of each other.
    copies_time: float = 60e3  # To compare the first mode's copies. Later modes get less.
    compared_copies: tuple[int, int] = (8, 8192)  # The fewest and the most.
    charted_pair_dimension: int = 64  # Up to this, two unequal copies may each get their own charts.
    uneven_copies: float = 3.0  # If two copies' ratio varies by more across a mode, each gets its own charts.

    # Models that are sampled part by part.
    charted_integers: int = 4  # With no more than these, and no more than
    charted_dimension: int = 32  # so many coordinates, a model with integers gets charts of the whole too.
    modes_before_blocks: int = 4  # Past this, they may be combinations of the modes of blocks.
    block_scouts: int = 40  # Each searches every block. The last search has one and a half times as many.
    block_states: int = 200  # Of the replicas, to fit a block's mixture to.
    pool_sizes: tuple[int, int] = (4, 10)  # For a block by itself, and in a series.
    ensemble_sizes: tuple[int, int] = (16, 96)  # Of a pool. The search takes the most.
    ensemble_dimension: int = 8  # Of the shared coordinates. An ensemble has no gradient.
    ensemble_gain: float = 3.0  # On one mode it must widen their steps by this factor, to be worth its calls.
    site_moves: tuple[int, int] = (8, 64)  # In a transition: one for each integer, within these limits.
    part_transitions: int = 4  # Of the shared coordinates, in a transition of the whole.
    part_searches: int = 3  # Rounds in which each part is searched, given the others' latest values.
    most_part_rounds: int = 7
    replicas: int = 4  # They start apart, so that their agreement shows that the moves work.
    scouts_per_replica: int = 8
    replica_rows: int = 24  # In the first round.
    # Of the time: the least for the base parts, for another part that moves, and for one that does not.
    part_floors: tuple[float, float, float] = (0.2, 0.08, 0.02)
    share_step: float = 4.0  # The factor by which a part's share may change in a round.
    rare_variance: float = 0.03
    part_draw_time: float = 18e3
    tolerable_time: float = 4.0  # In draws. Shortening such an autocorrelation time is not worth long draws.
    hopeless_time: float = 40.0  # In draws. Four chains of 1,000 would be worth fewer than 100.

    # Latent variables.
    most_hyperparameters: int = 32  # Their search and their moves have no gradient.
    small_dimension: int = 32  # Up to this and with no hierarchy, the charts of the whole come first.
    time_before_latents: float = 0.2e6  # While they fit, they may begin rounds for so long.

    # Charts.
    probe_draws: ByCost = (128, 16)  # Importance draws that measure a chart.
    vouching_draws: int = 100  # A first chart whose draws are worth so many needs no walker to check it.
    cheap_curvature: int = 64  # Calls for a Hessian. Seeing whether one is needed takes as many.
    states_for_a_chart: int = 20  # Independent ones for each dimension. With fewer, moments are noise.
    largest_hessian: int = 512  # Its eigenvectors take cubic time.
    poor_fit: float = 0.04  # Below it they hardly happen.
    better_fit: float = 1.1  # A walk that improves a good fit by a smaller factor is the last.
    fit_goals: tuple[float, float] = (0.75, 0.4)  # For a few plain charts in few dimensions, and otherwise.
    uncovered_share: ByCost = (0.005, 0.05)  # Of states far above the charts, as at the end of a long ridge.
    first_sweeps: ByCost = (300, 24)  # Of a walker. Each walk is twice as long as the last.
    first_trajectories: int = 32  # Gradients make so few enough for a first chart.
    walk_time: float = 4e3  # A first walk that takes less is lengthened, since fitting costs as much.
    local_share: ByCost = (0.7, 0.3)  # Of a walker's calls. Only these show where the charts end too soon.
    most_walks: tuple[int, int] = (4, 8)  # For a lone mode with trajectories, and where jumps must work.
    short_walks: int = 2  # So many do not go far down a funnel's neck, or along a curved ridge.
    most_walkers: int = 12  # In a round. The stretches of a ridge join up before each has had its turn.
    most_states: int = 3000
    most_state_numbers: int = 2_000_000

    # The moves.
    insurance: ByCost = (0.25, 0.04)  # The time given to local moves where jumps suffice.
    pilot_time: float = 30e3
    pilot_rows: tuple[int, int] = (400, 4000)
    recording_time: float = 8.0  # What PyMC takes to record a draw. Spending less would save nothing.
    weighing_time: float = 50.0  # With several charts, every transition sharpens their weights.
    correlation_time: float = 1.8  # A pilot cannot tell draws that are less correlated from independent ones.
