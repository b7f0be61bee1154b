"""Tables of counts, as agencies publish them and people save them.

`cases` takes a sheet through three steps:

    layout    where the table is: `header`, `wide`, `selection`, `time_column`
    times     what its rows are: `dates`, `periods` (`codes`, `short_years`), `parts`, `numerals`, and at last `plain`
    counts    what they hold: then `merging` and `totals`

`names`, `years` and `hints` serve all three.
"""
