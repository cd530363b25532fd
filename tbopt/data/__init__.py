"""Reading data as people publish it: files to cells, cells to a table, and its columns to numbers.

`reading.read_data` takes these steps:

    sheets     a text file, a `workbook` or a DataFrame  ->  rows of cells
    table      rows of cells                             ->  the wanted columns, without titles or totals
    wide       the same, where the times are the headings
    groups     rows of several places or groups          ->  those of one, or what tells them apart
    numbers    a column                                  ->  numbers, whatever the decimal mark
    stamps     one column of times, or a year and a week ->  numbers with their unit, or `dates`
    timeline   those numbers or dates                    ->  each row's time and period in the model's unit

`arrays` reads a problem's vectors, matrices and series from `sheets` too, and `draws` a table of draws.
"""
