"""What a fit says about itself: its findings, its summary and its plots."""
