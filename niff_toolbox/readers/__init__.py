"""Tables read from the files that instruments, spreadsheets and people write."""
