"""Passive radar: reports that keep no common schedule, of transmitters that report nothing."""
