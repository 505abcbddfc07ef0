"""The rows in which the kernels take echoes from Python. Importing this does not load numba."""

# A channel is one report: where its paths end and begin, how those sites move, how many legs a
# path has, how long after the look's own time it holds, and how many echoes it owns.
SITE, TRANSMITTER, SITE_VELOCITY, TRANSMITTER_VELOCITY = 0, 3, 6, 9
LEGS, SENSOR, LAG, ECHOES, CHANNEL_COLUMNS = range(12, 17)

# An echo. Its rate is NaN if it has none.
PATH, SIGMA, RATE, RATE_SIGMA, ECHO_COLUMNS = range(5)

# A beam: its origin and axes, the tangents of its half widths (zero for none), and its ranges.
ORIGIN, AXES = 0, 3
TAN_AZIMUTH, TAN_ELEVATION, RANGE_MIN, RANGE_MAX, BEAM_COLUMNS = range(12, 17)

# A target, as far as one look shows it. Its velocity is NaN if that is unknown.
FIX_POSITION, FIX_COVARIANCE, FIX_VELOCITY, FIX_VELOCITY_COVARIANCE, FIX_COLUMNS = 0, 3, 12, 15, 24

MOST_CHANNELS = 64
