"""The first table of a paper: the rows, events, rates and risks by each variable."""
