"""blah2 (github.com/30hours/blah2): an open passive radar, one process for each pair."""
