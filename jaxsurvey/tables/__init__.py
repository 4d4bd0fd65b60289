"""The labelled edge: files, data frames, validation, messages and plots."""
