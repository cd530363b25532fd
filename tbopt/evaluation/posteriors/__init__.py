"""A user's table of draws, such as a sampler's posterior. `layout.read_draws` builds on these:

rows     which rows are draws, and not comments, warm-up or summaries
names    the entry of the problem for which each of the table's variables stands
layout   a column or a row for each variable, as the values of each draw
"""
