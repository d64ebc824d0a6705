"""A folder or a table to one `DataSet`, and the simulator. No torch."""
