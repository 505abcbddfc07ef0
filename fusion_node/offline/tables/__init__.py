"""Tables of delays, as people and spreadsheets save them."""
