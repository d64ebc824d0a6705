"""What a prediction gives the user: tables, summaries of days, pictures and label files."""
