"""What names, numbers and times mean, however they are written."""
