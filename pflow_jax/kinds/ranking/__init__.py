"""`kind = "ranking"`: which stations and branches cause loss of load."""
