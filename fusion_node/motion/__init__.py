"""A moving target's paths and rates: what the velocity, the searches and the tracker share."""
