"""What a fitted model predicts: forecasts with the parameters' errors, and validation on data."""
