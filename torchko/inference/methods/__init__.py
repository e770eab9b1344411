"""The estimators that `method` names."""
