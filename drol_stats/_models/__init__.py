"""The outcome models f̂: built in or the user's own, separate or pooled."""
