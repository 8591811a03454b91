"""Reading CSV, TSV and MAT files as people save them."""
