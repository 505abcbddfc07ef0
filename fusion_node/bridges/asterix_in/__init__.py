"""Radars' own ASTERIX, from files, captures and datagrams, as reports."""
