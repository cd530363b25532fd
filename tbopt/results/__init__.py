"""What all kinds of result share.

`kinds` has the table with one row for each kind. `result` has their base class, which reads that row. `plain`
turns a result into JSON data and back, and `source` stands for the files that it is read from.
"""
