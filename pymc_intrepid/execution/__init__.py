"""The making of costly calls: here or on workers, counted, logged, and answered from the log on resuming."""
