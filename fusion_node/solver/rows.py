"""The rows in which the kernels take detections from Python, and give results back."""

# An input row: these three columns, then m paths (NaN for a miss), then their m sigmas.
SLOT, RANGE_MIN, RANGE_MAX, PATHS = range(4)

# A result row: these columns, then each sensor's.
OUTCOME, FLAGS, ITERATIONS, EIGENRATIO, OFFSET = range(5)
POSITION, COVARIANCE, POSTERIOR_MEAN, POSTERIOR_COVARIANCE, PER_SENSOR = 5, 8, 17, 20, 29
# A sensor's columns. PATH is corrected for the air.
DELTA, RESIDUAL, OUTLIER, PATH, SIGMA = range(5)
SENSOR_COLUMNS = 5

# A result row of the batch solver ends before the sensors' columns, which are rows of their own.
