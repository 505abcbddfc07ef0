"""Find a radar or a link whose `time_us` is off from the others', and keep it from the tracks."""
