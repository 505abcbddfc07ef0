"""The posterior's mean and covariance."""
