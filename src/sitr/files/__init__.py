"""Reading and writing tables: CSV, workbooks, Parquet, SAS, Stata and SPSS. It is private."""
