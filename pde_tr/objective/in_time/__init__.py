"""An experiment in time: its integration, its derivatives and the rows of its data."""
