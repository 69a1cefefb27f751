"""The steps of `read_table`.

Text and Excel files hold cells without types. `delimited` and `excel` split them into rows, `layout` finds the table
among the rows, and `columns` gives each column its type. Stata, SPSS and Parquet files have types of their own, and
are read by `labelled` and `parquet`. This package imports pyarrow, so it is itself imported on first use.
"""
