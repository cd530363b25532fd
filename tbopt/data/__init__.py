"""Reading tables as people publish them: files to cells, cells to a table, and its columns to numbers.

Every reader takes the same `options`, and these steps:

    sheets     a text file, a `workbook` or a DataFrame  ->  rows of cells
    table      rows of cells                             ->  the wanted columns, without titles or totals
    groups     rows of several places or groups          ->  those of one, or what tells them apart
    numbers    a column                                  ->  numbers, whatever the decimal mark

`labels` matches cells to strata. `timed` reads values in time, with three more steps:

    wide       times as headings                         ->  the same columns as if they ran down the table
    stamps     one column of times, or a year and a week ->  numbers with their unit, or `dates`
    timeline   those numbers or dates                    ->  each row's time and period in the model's unit
"""
