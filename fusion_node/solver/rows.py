"""The rows in which the kernels take detections from Python, and give results back."""

# An input row: these three columns, then m paths (NaN for a miss), then their m sigmas.
SLOT, RANGE_MIN, RANGE_MAX, PATHS = range(4)

# A result row: these columns, then each sensor's.
OUTCOME, FLAGS, ITERATIONS, EIGENRATIO, OFFSET = range(5)
POSITION, COVARIANCE, POSTERIOR_MEAN, POSTERIOR_COVARIANCE, PER_SENSOR = 5, 8, 17, 20, 29
# A sensor's columns. PATH is corrected for the air.
DELTA, RESIDUAL, OUTLIER, PATH, SIGMA = range(5)
SENSOR_COLUMNS = 5

# An emission has a row for each arrival: its receiver's east, north and up, and then these. Its
# result row ends before the sensors' columns, which are rows of their own.
ARRIVAL_PATH, ARRIVAL_SIGMA, ARRIVAL_COLUMNS = 3, 4, 5
# The row of a passive radar's echo goes on with its transmitter's place.
PAIR_SOURCE, PAIR_COLUMNS = 5, 8
