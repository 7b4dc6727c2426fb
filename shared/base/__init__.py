"""What everything else stands on: errors, arrays, compilation, memory, output and flags."""
