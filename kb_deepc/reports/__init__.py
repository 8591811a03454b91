"""The verdict on a dataset and the report on a run, as text, JSON and HTML."""
