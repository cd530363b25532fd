"""One module for each command's result. It is the only place where that result's tables are written.

    blocks(result)    yields the whole view, which the terminal and a notebook show
    files(result)     gives the tables and figures that --out saves, as `files.write_files` takes them

A result's row in `results.kinds` names its module. The report puts the other public functions, which yield
parts of a view, between its figures. Warnings and the reason for a failure are no part of a view, since a
command prints them to standard error. A module imports pandas and matplotlib only inside `files`.
"""
