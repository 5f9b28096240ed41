"""Orders to providers: made from live results, journalled, sent, and answered."""
