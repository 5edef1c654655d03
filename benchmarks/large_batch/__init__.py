"""`suggest_schedule` against tuned rivals, on full and large batches."""
